"""Translation and image classification from scratch, through `accelerate launch`."""
