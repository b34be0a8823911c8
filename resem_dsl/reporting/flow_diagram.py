"""The flow of a study's individuals, from sampled to assigned to analysed."""

from typing import Any

from matplotlib.figure import Figure

from resem_dsl.randomization.attrition_table import ArmResponse, AttritionTable
from resem_dsl.reporting.style import BLUE, GREY, short

_BOX = {"boxstyle": "round,pad=0.5", "facecolor": "white", "edgecolor": BLUE}


def draw_flow(figure: Figure, table: AttritionTable) -> None:
    arms, axes = table._arms, figure.subplots()
    figure.set_size_inches(min(max(7, 2 * len(arms)), 60), 4.2)
    axes.set(xlim=(0, len(arms)), ylim=(3.4, -0.4))
    axes.set_axis_off()
    top = f"{'Sampled' if table._is_sampled else 'In the study'}: {table.sampled:,}"
    if unassigned := table.sampled - sum(arm.assigned for arm in arms):
        top += f"\n{unassigned:,} left out, with no arm or no complete block"
    first = _box(axes, len(arms) / 2, 0, top, None)
    for at, arm in enumerate(arms):
        above, texts = first, _texts(arm)[0 if len(arms) > 1 else 1 :]
        for depth, text in enumerate(texts, 1):
            above = _box(axes, at + 0.5, 3 * depth / len(texts), text, above)


def _texts(arm: ArmResponse) -> list[str]:
    return [
        f"Assigned to\n{short(arm.arm)}: {arm.assigned:,}",
        f"Responded: {arm.responded:,}\nNo outcome: {arm.assigned - arm.responded:,}",
        f"Analysed: {arm.analysed:,}",
    ]


def _box(axes: Any, x: float, y: float, text: str, above: Any) -> Any:
    """A box, with an arrow to it from any box that is `above` it."""
    box = axes.text(x, y, text, ha="center", va="center", bbox=_BOX, parse_math=False, zorder=3)
    if above is not None:
        arrow = {"arrowstyle": "->", "color": GREY, "shrinkB": 7}
        axes.annotate("", (0.5, 1), (0.5, 0), xycoords=box, textcoords=above, arrowprops=arrow)
    return box
