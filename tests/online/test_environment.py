import numpy as np
import pytest

import convexsched as cs
from convexsched.online import Chain, RandomProblem, simulate

gymnasium = pytest.importorskip("gymnasium")
HarvestEnv = cs.online.environment.HarvestEnv

MODEL = RandomProblem(
    Chain([0, 2.3e-6, 9e-6], [[0.6, 0.3, 0.1], [0.3, 0.3, 0.4], [0.5, 0.1, 0.4]]),
    cs.AWGN(1e5, 3e-6),
    [cs.BatteryCapacity(7e-6), cs.PeakPower(4e-5)],
    Chain([0, 0.4, 2], [0.1, 0.5, 0.4]),
    slot=0.1,
)


@pytest.mark.filterwarnings("error")
def test_it_passes_gymnasiums_own_check():
    from gymnasium.utils.env_checker import check_env

    check_env(gymnasium.make("convexsched/Harvest-v0", model=MODEL, slots=5).unwrapped)


def test_an_agent_sees_and_sends_the_same_as_a_policy():
    def agent(observation):
        seen.append(observation)
        return np.float32([observation @ [0.5, -0.2, 0.6, 0.3]])

    env, seen, bits, ended = HarvestEnv(MODEL, slots=30), [], 0.0, False
    observation, _ = env.reset(seed=4)
    while not ended:
        observation, reward, ended, _, info = env.step(agent(observation))
        bits += reward
    assert env.problem.energy.amounts.tolist() == MODEL.sample(30, seed=4).energy.amounts.tolist()
    done = simulate(env.problem, env.policy(agent), deadline=3)
    assert np.array(seen[30:]) == pytest.approx(np.array(seen[:30]), abs=1e-6)
    assert (bits, info["bits"], info["optimum"]) == pytest.approx((done.value, bits, done.optimum))
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step([0.5])


def test_it_runs_in_a_vector_environment():
    envs = gymnasium.make_vec("convexsched/Harvest-v0", 2, "sync", model=MODEL, slots=4)
    envs.reset(seed=7)
    steps = [envs.step(np.full((2, 1), 0.5, np.float32)) for _ in range(6)]
    best = [cs.max_throughput(MODEL.sample(4, seed=seed), 0.4).bits for seed in (7, 8)]
    assert steps[3][2].all() and steps[3][4]["optimum"] == pytest.approx(best)


@pytest.mark.parametrize("action", [[np.nan], [0.1, 0.2], "much", None])
def test_a_bad_action_is_named(action):
    (env := HarvestEnv(MODEL)).reset()
    with pytest.raises(cs.InvalidProblemError, match="an action is one number"):
        env.step(action)


def test_the_class_can_be_imported_from_the_package():
    from convexsched.online import HarvestEnv as short

    assert short is HarvestEnv
