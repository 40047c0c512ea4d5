"""Phase holograms for spatial light modulators (SLMs): optics, computation and feedback."""
