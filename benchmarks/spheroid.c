// cMP on x² + y² + z²/c² = 1 by hand: four midpoint evaluations and three Newton steps.
// The noise is ours, Philox4x32-10 and Box–Muller. Every loop over a tile vectorises.
#include <math.h>
#include <stdint.h>

enum { TILE = 128 };

static void normals(double z[3][TILE], uint32_t first, uint32_t step, uint32_t seed) {
  double u[4][TILE];
#pragma omp simd
  for (int i = 0; i < TILE; ++i) {
    uint32_t a = first + i, b = 0, c = step, d = 0;
#pragma GCC unroll 10
    for (uint32_t round = 0; round < 10; ++round) {
      uint64_t p = (uint64_t)a * 0xD2511F53u, q = (uint64_t)c * 0xCD9E8D57u;
      a = (q >> 32) ^ b ^ (seed + round * 0x9E3779B9u);
      c = (p >> 32) ^ d ^ (round * 0xBB67AE85u);
      b = q;
      d = p;
    }
#define UNIFORM(word) ((int32_t)(word ^ 0x80000000u) * 0x1p-32 + (0.5 + 0x1p-33))
    u[0][i] = UNIFORM(a), u[1][i] = UNIFORM(b), u[2][i] = UNIFORM(c), u[3][i] = UNIFORM(d);
  }
#pragma omp simd
  for (int i = 0; i < TILE; ++i) {
    double radius = sqrt(-2 * log(u[0][i]));
    z[0][i] = radius * cos(2 * M_PI * u[1][i]);
    z[1][i] = radius * cos(2 * M_PI * (u[1][i] - 0.25));  // A `sin` would fuse into scalar sincos.
    z[2][i] = sqrt(-2 * log(u[2][i])) * cos(2 * M_PI * u[3][i]);
  }
}

void solve(double *state, int64_t paths, int steps, double dt, double w, uint32_t seed) {
  const double root = sqrt(dt);
#pragma omp parallel for schedule(guided)
  for (int64_t first = 0; first < paths; first += TILE) {
    double y[3][TILE], z[3][TILE], m[3][TILE];
    for (int i = 0; i < TILE; ++i)
      for (int k = 0; k < 3; ++k) y[k][i] = state[3 * (first + i < paths ? first + i : first) + k];
    for (int step = 0; step < steps; ++step) {
      normals(z, first, step, seed);
      for (int pass = 0; pass < 4; ++pass) {
        const double share = pass < 3 ? root / 2 : root;
        double (*at)[TILE] = pass ? m : y;
#pragma omp simd
        for (int i = 0; i < TILE; ++i) {
          double a = at[0][i], b = at[1][i], c = w * at[2][i];
          double along = (a * z[0][i] + b * z[1][i] + c * z[2][i]) / (a * a + b * b + c * c);
          m[0][i] = y[0][i] + share * (z[0][i] - along * a);
          m[1][i] = y[1][i] + share * (z[1][i] - along * b);
          m[2][i] = y[2][i] + share * (z[2][i] - along * c);
        }
      }
      for (int pass = 0; pass < 3; ++pass) {
        double (*at)[TILE] = pass ? y : m;
#pragma omp simd
        for (int i = 0; i < TILE; ++i) {
          double a = at[0][i], b = at[1][i], h = at[2][i], c = w * h;
          double back = 0.5 * (a * a + b * b + c * h - 1) / (a * a + b * b + c * c);
          y[0][i] = a - back * a, y[1][i] = b - back * b, y[2][i] = h - back * c;
        }
      }
    }
    for (int i = 0; i < TILE && first + i < paths; ++i)
      for (int k = 0; k < 3; ++k) state[3 * (first + i) + k] = y[k][i];
  }
}
