"""A DF that may leave its template, in any potential: all by quadrature over phase space."""
