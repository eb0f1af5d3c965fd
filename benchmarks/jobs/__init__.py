"""Small real training jobs of many kinds, on which the automatic learning rate is fitted and judged."""
