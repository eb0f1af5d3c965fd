"""Makes a step's loss that of one batch, however the batch is split over micro-batches and ranks."""
