"""What the commands train and score: recipes, models, batches and metrics."""
