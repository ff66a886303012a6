"""The particle filters that the tests cross with each problem."""

import jaxdsge as jd

KINDS = [
    jd.BootstrapParticle,
    jd.AuxiliaryParticle,
    jd.MeanShiftedParticle,
    jd.SmolyakParticle,
    jd.TwistedParticle,
]
