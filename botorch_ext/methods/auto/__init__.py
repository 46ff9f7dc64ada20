"""The default method: a region that closes in on the best point, and a survey of all the rest."""

from botorch_ext.methods.auto.method import Auto as Auto
