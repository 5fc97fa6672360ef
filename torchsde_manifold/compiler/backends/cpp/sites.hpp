// What the kernel of a large system adds to runtime.hpp. FEW_PATHS is defined above.
//
// A thread keeps all values of a group of paths in its own memory. Usually a cell of that memory
// is one site of several paths. With few paths it is one site of one, and a vector holds
// neighbouring sites.

#if FEW_PATHS
typedef real Cell;
constexpr int GROUP = 1, STRIDE = LANES;

INLINE V read(const Cell* cells) {
  V x;
  __builtin_memcpy(&x, cells, BYTES);
  return x;
}
INLINE void write(Cell* cells, V x) { __builtin_memcpy(cells, &x, BYTES); }
INLINE V read_scalar(const Cell* cell) { return splat(*cell); }
INLINE Cell as_cell(real x) { return x; }

// One initializer for all lanes compiles much faster than an assignment to each.
template <int... LANE> INLINE V gather(const Cell* cells, const int* sites) {
  if constexpr (sizeof...(LANE) == LANES) return V{cells[sites[LANE]]...};
  else return gather<LANE..., int(sizeof...(LANE))>(cells, sites);
}

static SEPARATE V gather_apart(const Cell* cells, const int* sites) { return gather(cells, sites); }

// For sites that follow each other wherever the first and the last of a vector say so.
INLINE V shift(const Cell* cells, const int* sites) {
  const bool in_a_row = sites[LANES - 1] - sites[0] == LANES - 1;
  return __builtin_expect(in_a_row, 1) ? read(cells + sites[0]) : gather_apart(cells, sites);
}

INLINE W site_word(u32 site) {
  W x = {};
#pragma GCC unroll 16
  for (int i = 0; i < LANES; ++i) x[i] = i;
  return x + site;
}

INLINE W group_word(const Launch& a, i64 start, int shift) {
  return word(path_word(a, start, shift)[0]);
}
#else
typedef V Cell;
constexpr int GROUP = LANES, STRIDE = 1;

INLINE V read(const Cell* cell) { return *cell; }
INLINE void write(Cell* cell, V x) { *cell = x; }
INLINE V read_scalar(const Cell* cell) { return *cell; }
INLINE Cell as_cell(real x) { return splat(x); }
INLINE V gather(const Cell* cells, const int* site) { return cells[*site]; }
INLINE W site_word(u32 site) { return word(site); }
INLINE W group_word(const Launch& a, i64 start, int shift) { return path_word(a, start, shift); }
#endif

// Otherwise the compiler adds each pointer up from its parts again at each site.
template <class T> INLINE T* opaque(T* pointer) {
  asm("" : "+r"(pointer));
  return pointer;
}

// The sizes and places that an action needs are among the `numbers`, so that equal passes share
// their code.
struct Group {
  const Launch& a;
  const int* numbers;
  Cell* memory;
  i64 start, step, threads;
  W path[2];
};

typedef void Pass(const Group& g, const int* operands, int first, int last);

// The sites in a tile go through one stage of a pass before any goes on to the next.
constexpr int SITES_PER_TILE = 16 * STRIDE;
// Handing work to another thread takes as long as about so many vector operations.
constexpr i64 WORK_TO_SHARE = 30000;

// Threads that have no paths of their own take parts of a long pass.
static void run_pass(const Group& g, Pass* pass, int cost, const int* operands) {
  const int sites = operands[0], tiles = (sites + SITES_PER_TILE - 1) / SITES_PER_TILE;
  const i64 most = i64(sites) / STRIDE * cost / WORK_TO_SHARE;
  const int parts = most < g.threads ? most : g.threads;
  if (parts < 2) return pass(g, operands, 0, sites);
  const int share = (tiles + parts - 1) / parts * SITES_PER_TILE;
  const Group* group = &g;
#pragma omp taskloop grainsize(1)
  for (int first = 0; first < sites; first += share)
    pass(*group, operands, first, first + share < sites ? first + share : sites);
}

// Lanes past the end of the batch repeat its last path.
static SEPARATE void read_array(const Group& g, const Array& x, i64 row, const int* operands) {
  const i64 last = g.a.paths - 1;
  const real* paths[GROUP];
  for (int i = 0; i < GROUP; ++i)
    paths[i] = x.data + row * x.step + (g.start + i < last ? g.start + i : last) * x.path;
  real* cells = (real*)(g.memory + operands[1]);
  for (i64 j = 0; j < operands[0]; ++j)
    for (int i = 0; i < GROUP; ++i) cells[j * GROUP + i] = paths[i][j * x.column];
}

static SEPARATE void write_array(const Group& g, const Array& x, i64 row, const int* operands) {
  const real* cells = (const real*)(g.memory + operands[1]);
  const int* sites = g.numbers + operands[2];
  for (int i = 0; i < GROUP && g.start + i < g.a.paths; ++i) {
    real* path = x.data + row * x.step + (g.start + i) * x.path;
    for (i64 j = 0; j < operands[0]; ++j) path[j * x.column] = cells[i64(sites[j]) * GROUP + i];
  }
}

static SEPARATE void read_parameters(const Group& g, const int* operands) {
  for (int j = 0; j < operands[0]; ++j)
    g.memory[operands[1] + j] = as_cell(g.a.parameters[operands[2] + j]);
}

// A gradient replays a loop from the values that it carried into each iteration.
static SEPARATE void use_tape(const Group& g, bool swaps, i64 iteration, const int* operands) {
  Cell *carried = g.memory + operands[1], *taped = g.memory + operands[2] + iteration * operands[0];
  for (int j = 0; j < operands[0]; ++j) {
    const Cell value = carried[j];
    if (swaps) carried[j] = taped[j];
    taped[j] = value;
  }
}

static Group begin_group(const Launch& a, const Array& numbers, i64 start, V* work) {
  const i64 groups = (a.paths + GROUP - 1) / GROUP;
  Group g = {a, (const int*)numbers.data, (Cell*)work, start, 0, a.threads / groups};
  for (int i = 0; i < 2; ++i) g.path[i] = group_word(a, start, 32 * i);
  return g;
}

// The scalars that all paths share lie at the start of the memory.
static void begin_step(const Group& g) {
  for (int j = 0; j < WIDTH; ++j) g.memory[j] = as_cell(g.a.table[g.step * WIDTH + j]);
}
