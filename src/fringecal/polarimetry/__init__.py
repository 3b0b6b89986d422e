"""Jones, Mueller and Stokes algebra. Knows no instrument."""
