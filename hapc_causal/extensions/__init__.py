"""What is added to the paper's method: a module or folder for each name of ``extensions=``."""

EXTENSIONS = (
    "first_order",
    "knots",
    "double_selection",
    "stacking",
    "random_effects",
    "directions",
    "hidden_groups",
)
