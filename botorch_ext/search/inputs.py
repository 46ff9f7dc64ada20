"""A result's model of categorical variables, as version 0.2.0 pickled it, names this function."""

from botorch_ext.inference.inputs import one_hot as one_hot
