"""The parts of `tb.deblur`."""
