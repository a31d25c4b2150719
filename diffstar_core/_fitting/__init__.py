"""The paper's two-stage fit of simulated histories: first the halo, then the galaxy in it."""
