"""A few HAL basis functions, chosen greedily, that stand unpenalised beside the components."""
