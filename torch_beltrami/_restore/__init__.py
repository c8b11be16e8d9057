"""Ready-made restoration of images as people hold them: tensors, arrays and PIL images."""
