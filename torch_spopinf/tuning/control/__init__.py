"""The feedback loop behind `calibrate`: a controller, and the models that it steers."""
