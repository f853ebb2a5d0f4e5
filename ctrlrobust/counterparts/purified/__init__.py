"""Control laws that are affine in the purified outputs: what is measured beyond the model."""
