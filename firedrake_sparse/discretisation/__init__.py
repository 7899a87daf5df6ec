"""A problem on one mesh: spaces, quadrature, data, and exact integrals over cut cells."""
