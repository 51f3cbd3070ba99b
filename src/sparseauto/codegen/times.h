/* C's own complex product calls a library routine to rescue infinities; NumPy's does not. */
INLINE real times(real a, real b) {
  real c;
  __real__ c = __real__ a * __real__ b - __imag__ a * __imag__ b;
  __imag__ c = __real__ a * __imag__ b + __imag__ a * __real__ b;
  return c;
}
