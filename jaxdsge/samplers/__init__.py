"""From a log density to draws. Each sampler sees only a `LogDensity`."""
