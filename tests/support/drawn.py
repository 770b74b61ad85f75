"""Read back what a plot has drawn."""


def curves(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}
