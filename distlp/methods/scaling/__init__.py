"""The first diagonal scaling and primal weight, in whatever units a problem comes."""
