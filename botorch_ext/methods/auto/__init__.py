"""The default method: a trust region that closes in on the best point, and a global search."""

from botorch_ext.methods.auto.method import Auto as Auto
