"""The Fisher information M of a model's responses, as roots R with M = R Rᵀ.

The way in is `information.information_roots`. Its caller supplies the derivatives, and so chooses
what M is about:

- The parameters as declared, for D, A, E and V. These losses are reported, so `FisherModel` gives
  exact derivatives.
- The base normals, for normal approximations, whose prior precision is then I. These only lead a
  search or a sampler, and a quantile function may have no derivative, so `difference_slopes` gives
  finite differences.

With random effects integrated out, M is a sum over groups and no longer over cells. That needs the
integrals of `inference/`, so it is in `losses/fisher/marginal.py`, which serves both choices.
"""
