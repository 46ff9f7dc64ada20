"""Where to look: a region that closes in on an optimum as fast as the noise allows."""

from botorch_ext.trust_region.region import TrustRegion

__all__ = ["TrustRegion"]
