// Products of matrices, for the kernels that have layers. A layer holds all its elements for the
// first vector of paths, then all of them for the second.

// So many rows of sums fill the registers, and hide the latency of the multiply-add.
constexpr int BLOCK = 12 / COPIES;

// sums[i][k] += a[i ROW + j COLUMN] x[k DEPTH + j], for each j < DEPTH.
template <int ROWS, int VECTORS, int DEPTH, int ROW, int COLUMN>
INLINE void accumulate(V* sums, const real* a, const V* x) {
#pragma GCC unroll 2
  for (int j = 0; j < DEPTH; ++j) {
    V column[VECTORS];
#pragma GCC unroll 12
    for (int k = 0; k < VECTORS; ++k) column[k] = x[k * DEPTH + j];
#pragma GCC unroll 12
    for (int i = 0; i < ROWS; ++i) {
#pragma GCC unroll 12
      for (int k = 0; k < VECTORS; ++k)
        sums[i * VECTORS + k] += a[i * ROW + j * COLUMN] * column[k];
      // Without this GCC loads weights early and spills a sum, which halves the speed.
      __asm__ volatile("");
    }
  }
}

template <int ROWS, int LENGTH, int DEPTH, int ROW, int COLUMN>
INLINE void multiply_rows(const real* a, const V* x, V* out) {
  V sums[ROWS * COPIES] = {};
  accumulate<ROWS, COPIES, DEPTH, ROW, COLUMN>(sums, a, x);
#pragma GCC unroll 12
  for (int n = 0; n < ROWS * COPIES; ++n) out[n % COPIES * LENGTH + n / COPIES] = sums[n];
}

// Element i of the layer `out` becomes the sum of a[i ROW + j COLUMN] x[j] over j < DEPTH.
template <int LENGTH, int DEPTH, int ROW, int COLUMN>
static SEPARATE void multiply(const real* a, const V* x, V* out) {
  constexpr int REST = LENGTH % BLOCK, WHOLE = LENGTH - REST;
  for (int i = 0; i < WHOLE; i += BLOCK)
    multiply_rows<BLOCK, LENGTH, DEPTH, ROW, COLUMN>(a + i * ROW, x, out + i);
  if constexpr (REST > 0)
    multiply_rows<REST, LENGTH, DEPTH, ROW, COLUMN>(a + WHOLE * ROW, x, out + WHOLE);
}

// A function is one long chain of operations. Those of a few elements overlap, if they are mixed.
template <int LENGTH, V FUNCTION(V)> static SEPARATE void apply(const V* x, V* out) {
  constexpr int MIXED = 4, WHOLE = LENGTH - LENGTH % MIXED;
  for (int j = 0; j < WHOLE; j += MIXED) {
    V values[MIXED];
#pragma GCC unroll 4
    for (int n = 0; n < MIXED; ++n) values[n] = FUNCTION(x[j + n]);
#pragma GCC unroll 4
    for (int n = 0; n < MIXED; ++n) out[j + n] = values[n];
  }
#pragma GCC unroll 1
  for (int j = WHOLE; j < LENGTH; ++j) out[j] = FUNCTION(x[j]);
}

// Runs of RUN lanes from `a` and `b` in turn: their even runs, or with SHIFT = RUN their odd ones.
template <int RUN, int SHIFT, int... I> INLINE V interleave(V a, V b) {
  if constexpr (sizeof...(I) < LANES) return interleave<RUN, SHIFT, I..., sizeof...(I)>(a, b);
  else return V{(I & RUN ? b[(I & ~RUN) + SHIFT] : a[(I & ~RUN) + SHIFT])...};
}

template <int RUN = LANES / 2> INLINE void transpose(V* square) {
#pragma GCC unroll 16
  for (int i = 0; i < LANES; ++i)
    if (!(i & RUN)) {
      const V a = square[i], b = square[i + RUN];
      square[i] = interleave<RUN, 0>(a, b);
      square[i + RUN] = interleave<RUN, RUN>(a, b);
    }
  if constexpr (RUN > 1) transpose<RUN / 2>(square);
}

// The first `count` elements of a layer, with a vector for each of `paths` paths. The rest is zero.
static SEPARATE void by_path(const V* layer, int count, i64 paths, V* out) {
  V square[LANES];
#pragma GCC unroll 16
  for (int j = 0; j < LANES; ++j) square[j] = j < count ? layer[j] : V{};
  transpose(square);
#pragma GCC unroll 16
  for (int path = 0; path < LANES; ++path) out[path] = square[path];
  for (i64 path = paths < 0 ? 0 : paths; path < LANES; ++path) out[path] = V{};
}

// Adds to COUNT columns of some ROWS of a matrix with HEIGHT rows and LENGTH columns.
template <int ROWS, int COUNT, int HEIGHT, int LENGTH>
INLINE void add_to_rows(const V* left, const V* panel, real* out) {
  typedef real Unaligned __attribute__((vector_size(BYTES), aligned(sizeof(real))));
  constexpr int VECTORS = (COUNT + LANES - 1) / LANES;
  V sums[ROWS * VECTORS] = {};
#pragma GCC unroll 1
  for (int copy = 0; copy < COPIES; ++copy)
    accumulate<ROWS, VECTORS, LANES, LANES, 1>(
        sums, (const real*)(left + copy * HEIGHT), panel + copy * GROUP);
#pragma GCC unroll 12
  for (int n = 0; n < ROWS * VECTORS; ++n) {
    const int first = n % VECTORS * LANES;
    real* place = out + n / VECTORS * LENGTH + first;
    if (first + LANES <= COUNT) *(Unaligned*)place += sums[n];
    else for (int i = 0; i < COUNT - first; ++i) place[i] += sums[n][i];
  }
}

template <int COUNT, int HEIGHT, int LENGTH>
INLINE void add_to_columns(const V* left, const V* right, i64 paths, real* out) {
  V panel[COPIES * GROUP];
  for (int copy = 0; copy < COPIES; ++copy)
    for (int j = 0; j < COUNT; j += LANES)
      by_path(right + copy * LENGTH + j, COUNT - j, paths - copy * LANES, panel + copy * GROUP + j);
  constexpr int REST = HEIGHT % BLOCK, WHOLE = HEIGHT - REST;
  for (int i = 0; i < WHOLE; i += BLOCK)
    add_to_rows<BLOCK, COUNT, HEIGHT, LENGTH>(left + i, panel, out + i * LENGTH);
  if constexpr (REST > 0)
    add_to_rows<REST, COUNT, HEIGHT, LENGTH>(left + WHOLE, panel, out + WHOLE * LENGTH);
}

// out[i][j] += left[i] right[j], summed over the group's first `paths` paths.
template <int HEIGHT, int LENGTH>
static SEPARATE void add_outer(const V* left, const V* right, i64 paths, real* out) {
  constexpr int REST = LENGTH % GROUP, WHOLE = LENGTH - REST;
  if constexpr (LENGTH == 1 && HEIGHT > 1) {  // A column lies in memory as a row does.
    add_outer<1, HEIGHT>(right, left, paths, out);
  } else {
    for (int j = 0; j < WHOLE; j += GROUP)
      add_to_columns<GROUP, HEIGHT, LENGTH>(left, right + j, paths, out + j);
    if constexpr (REST > 0)
      add_to_columns<REST, HEIGHT, LENGTH>(left, right + WHOLE, paths, out + WHOLE);
  }
}
