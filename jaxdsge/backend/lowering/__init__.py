"""Operations written so that XLA compiles them well. None changes a result."""
