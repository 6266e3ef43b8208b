"""What stands behind `autodiff`."""
