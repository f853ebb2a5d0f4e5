"""The figures that goals are stated in, with their gradients by the controller's matrices."""
