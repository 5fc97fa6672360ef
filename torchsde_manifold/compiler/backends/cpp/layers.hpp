// Dense layers, for the kernels that have them. A layer holds COPIES vectors for each element.

// So many rows of sums fill the registers, and hide the latency of the multiply-add.
constexpr int BLOCK = 12 / COPIES;

// Row i of `out` becomes the sum of a[i ROW + j COLUMN] x[j] over j < DEPTH. Rows are OUT apart.
// If ADD is not zero, the first ADD entries of each sum are added to the row instead.
template <int ROWS, int DEPTH, int ROW, int COLUMN, int OUT, int ADD>
INLINE void multiply_block(const real* a, const V* x, real* out) {
  typedef real Unaligned __attribute__((vector_size(BYTES), aligned(sizeof(real))));
  V sums[ROWS * COPIES] = {};
#pragma GCC unroll 2
  for (int j = 0; j < DEPTH; ++j)
#pragma GCC unroll 12
    for (int k = 0; k < ROWS * COPIES; ++k)
      sums[k] += a[k / COPIES * ROW + j * COLUMN] * x[j * COPIES + k % COPIES];
#pragma GCC unroll 12
  for (int k = 0; k < ROWS * COPIES; ++k) {
    const int first = k % COPIES * LANES;
    real* place = out + k / COPIES * OUT + first;
    if (!ADD) *(V*)place = sums[k];
    else if (first + LANES <= ADD) *(Unaligned*)place += sums[k];
    else for (int i = 0; i < ADD - first; ++i) place[i] += sums[k][i];
  }
}

template <int ROWS, int DEPTH, int ROW, int COLUMN, int OUT = GROUP, int ADD = 0>
static SEPARATE void multiply(const real* a, const V* x, real* out) {
  constexpr int REST = ROWS % BLOCK, WHOLE = ROWS - REST;
  for (int i = 0; i < WHOLE; i += BLOCK)
    multiply_block<BLOCK, DEPTH, ROW, COLUMN, OUT, ADD>(a + i * ROW, x, out + i * OUT);
  if constexpr (REST > 0)
    multiply_block<REST, DEPTH, ROW, COLUMN, OUT, ADD>(a + WHOLE * ROW, x, out + WHOLE * OUT);
}

// The first `count` elements of a layer, with a row for each path. The rest is zero.
static SEPARATE void by_path(const V* layer, int count, i64 paths, V* out) {
  for (int i = 0; i < GROUP * COPIES; ++i) out[i] = V{};
  for (int path = 0; path < GROUP && path < paths; ++path)
#pragma GCC unroll 4
    for (int j = 0; j < count; ++j) ((real*)out)[path * GROUP + j] = ((real*)layer)[j * GROUP + path];
}

// out[i][j] += left[i] right[j], summed over the group's first `paths` paths.
template <int ROWS, int COLUMNS>
static SEPARATE void add_outer(const V* left, const V* right, i64 paths, real* out) {
  constexpr int REST = COLUMNS % GROUP, WHOLE = COLUMNS - REST;
  V tile[GROUP * COPIES];
  for (int j = 0; j < WHOLE; j += GROUP) {
    by_path(right + j * COPIES, GROUP, paths, tile);
    multiply<ROWS, GROUP, GROUP, 1, COLUMNS, GROUP>((const real*)left, tile, out + j);
  }
  if constexpr (REST > 0) {
    by_path(right + WHOLE * COPIES, REST, paths, tile);
    multiply<ROWS, GROUP, GROUP, 1, COLUMNS, REST>((const real*)left, tile, out + WHOLE);
  }
}
