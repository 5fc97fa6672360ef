// The vector types and functions that generated kernels use. One lane is one path.
// KERNEL_BITS, 32 or 64, is defined above. No library header is included, to compile quickly.

typedef long long i64;
typedef unsigned long long u64;
typedef unsigned int u32;
#define INLINE static inline __attribute__((always_inline))
#define SEPARATE __attribute__((noinline))

#if defined(__AVX512F__)
#define BYTES 64
#elif defined(__AVX2__)
#define BYTES 32
#else
#define BYTES 16
#endif

#if KERNEL_BITS == 64
typedef double real;
typedef u64 bits;
#define BY_PRECISION(single, twice) twice
#else
typedef float real;
typedef u32 bits;
#define BY_PRECISION(single, twice) single
#endif

constexpr int LANES = BYTES / sizeof(real);
constexpr int MANTISSA = BY_PRECISION(23, 52), BIAS = BY_PRECISION(127, 1023);
constexpr real ROUNDER = real(3ull << (MANTISSA - 1));  // Adding it rounds to a whole number.
constexpr double LN2 = 0.6931471805599453, PI = 3.141592653589793;

typedef real V __attribute__((vector_size(BYTES)));
typedef bits W __attribute__((vector_size(BYTES)));  // A 32-bit word; higher bits are ignored.
typedef decltype(V{} < V{}) M;
typedef u64 Wide __attribute__((vector_size(BYTES)));
typedef int Ints __attribute__((vector_size(BYTES)));
typedef float Singles __attribute__((vector_size(LANES * 4)));

#define FOR_EACH_GROUP for (int group = 0; group < (TILE == 1 ? 1 : groups); ++group)
#define FOR_EACH_COPY _Pragma("GCC unroll 1") for (int group = 0; group < COPIES; ++group)
#define FOR_EACH_GROUP_IN(set) \
  for (int group; set && (group = TILE == 1 ? 0 : __builtin_ctz(set), true); set &= set - 1)
#define EACH_LANE(expression) \
  V out;                      \
  for (int i = 0; i < LANES; ++i) out[i] = expression; \
  return out;

INLINE V splat(real x) { return x - V{}; }
INLINE W word(bits x) { return x + W{}; }
INLINE V narrow(V x) { return __builtin_convertvector(__builtin_convertvector(x, Singles), V); }

INLINE bool any(M mask) {
#if BYTES == 64
  constexpr int NOT_EQUAL = 4;
  return __builtin_ia32_cmpd512_mask((Ints)mask, Ints{}, NOT_EQUAL, 0xffff);
#elif BYTES == 32
  typedef float Eight __attribute__((vector_size(32)));
  return __builtin_ia32_movmskps256((Eight)mask);
#else
  return ((Wide)mask)[0] | ((Wide)mask)[1];
#endif
}

// ---- Memory

struct Array {
  real* data;
  i64 step, path, column;  // Strides.
};

struct Launch {
  i64 paths, steps, threads, first_path, first_step, clock_width;
  i64 shard;  // So many paths in a row go to one thread, and share one row of totals.
  const double* clock;
  const i64 *slots, *samples, *keys;
  const i64* rows;  // The number of each path, or null.
  i64* taken;       // How many paths the threads have taken so far.
  real* table;
  const double* parameters;
  const real* weights;  // The parameters again, in the precision of the state.
  V* work;
  real* totals;
  Array arrays[1];
};

// Lanes past the end of the batch repeat its last path.
static SEPARATE V load(const Array& a, i64 step, i64 first, i64 paths, int column) {
  const real* data = a.data + step * a.step + column * a.column;
  EACH_LANE(data[(first + i < paths ? first + i : paths - 1) * a.path])
}

INLINE void store(const Array& a, i64 step, i64 first, i64 paths, int column, V x) {
  real* data = a.data + step * a.step + first * a.path + column * a.column;
  if (first + LANES <= paths && a.path == 1)
    __builtin_memcpy(data, &x, BYTES);
  else if (first + LANES <= paths)
    for (int i = 0; i < LANES; ++i) data[i * a.path] = x[i];
  else
#pragma GCC unroll 1
    for (int i = 0; i < paths - first; ++i) data[i * a.path] = x[i];
}

// For kernels that have much else to do. It saves the compiler's time.
static SEPARATE void store_by_call(const Array& a, i64 step, i64 first, i64 paths, int column, V x) {
  store(a, step, first, paths, column, x);
}

static SEPARATE real total(i64 first, i64 paths, V x) {
  real sum = 0;
  for (int i = 0; i < LANES && first + i < paths; ++i) sum += x[i];
  return sum;
}

// ---- Arithmetic. Each function has a scalar form for values that all paths share.

template <class T> INLINE T op_max(T a, T b) { return (a > b) | (a != a) ? a : b; }
template <class T> INLINE T op_min(T a, T b) { return (a < b) | (a != a) ? a : b; }
template <class T> INLINE T op_scale(T a, T b) { return a == 0 ? a : a * b; }
INLINE V op_abs(V x) { return (V)((W)x & ~(W)splat(-0.0)); }
INLINE V with_sign_of(V x, V size) { return (V)((W)size | ((W)x & (W)splat(-0.0))); }
INLINE double op_abs(double x) { return __builtin_fabs(x); }

#define SCALAR(name) INLINE double op_##name(double x) { return __builtin_##name(x); }
#define LANEWISE(name) \
  SCALAR(name)         \
  INLINE V op_##name(V x) { EACH_LANE(BY_PRECISION(__builtin_##name##f, __builtin_##name)(x[i])) }
LANEWISE(floor) LANEWISE(ceil) LANEWISE(trunc) LANEWISE(rint)
SCALAR(exp) SCALAR(sinh) SCALAR(cosh) SCALAR(tanh)

#if BYTES == 32 && !defined(__clang__)
SCALAR(sqrt)
INLINE V op_sqrt(V x) { return BY_PRECISION(__builtin_ia32_sqrtps256, __builtin_ia32_sqrtpd256)(x); }
#elif BYTES >= 32  // Left to itself, a compiler may take the vector in parts.
SCALAR(sqrt)
INLINE V op_sqrt(V x) {
  asm(BY_PRECISION("vsqrtps", "vsqrtpd") " %0, %0" : "+v"(x));
  return x;
}
#else
LANEWISE(sqrt)
#endif

// The loader points these at the vector routines of SLEEF, which torch contains, where it can.
#define IN_LIBRARY(name)                        \
  SCALAR(name)                                  \
  extern "C" { V (*vector_##name)(V); }         \
  static inline V library_##name(V x) {         \
    if (vector_##name) return vector_##name(x); \
    EACH_LANE(__builtin_##name(x[i]))           \
  }
#define FROM_LIBRARY(name) \
  IN_LIBRARY(name)         \
  INLINE V op_##name(V x) { return library_##name(x); }
#define FROM_LIBRARY_2(name)                                                \
  INLINE double op_##name(double x, double y) { return __builtin_##name(x, y); } \
  extern "C" { V (*vector_##name)(V, V); }                                  \
  static inline V op_##name(V x, V y) {                                     \
    if (vector_##name) return vector_##name(x, y);                          \
    EACH_LANE(__builtin_##name(x[i], y[i]))                                 \
  }
FROM_LIBRARY(expm1) IN_LIBRARY(log) IN_LIBRARY(log1p) FROM_LIBRARY(erf) FROM_LIBRARY(erfc)
IN_LIBRARY(sin) IN_LIBRARY(cos) FROM_LIBRARY(tan)
FROM_LIBRARY(asin) FROM_LIBRARY(acos) FROM_LIBRARY(atan)
FROM_LIBRARY(asinh) FROM_LIBRARY(acosh) FROM_LIBRARY(atanh)
FROM_LIBRARY_2(atan2) FROM_LIBRARY_2(pow) FROM_LIBRARY_2(fmod)

// ---- The exponentials are inline, so that sinh and cosh of one argument share their work.

constexpr double factorial(int n) { return n < 2 ? 1 : n * factorial(n - 1); }

// The sum of x^j / (FIRST + j STRIDE)! for as long as FIRST + j STRIDE <= LAST.
template <int FIRST, int STRIDE, int LAST> INLINE V series(V x) {
  constexpr real coefficient = 1 / factorial(FIRST);
  if constexpr (FIRST + STRIDE > LAST) return splat(coefficient);
  else return coefficient + x * series<FIRST + STRIDE, STRIDE, LAST>(x);
}

INLINE V nearest(V x) { return (x + ROUNDER) - ROUNDER; }
INLINE V power_of_two(V k) { return (V)((W)(k + (ROUNDER + BIAS)) << MANTISSA); }

// exp(x - k ln 2) - 1, for |x - k ln 2| <= ln 2 / 2. The product with the short part is exact.
INLINE V reduced_expm1(V x, V k) {
  constexpr real SHORT = 0.693359375, REST = -2.1219444005469058e-4;
  constexpr int LAST = BY_PRECISION(7, 13);
  V r = (x - k * SHORT) - k * REST, square = r * r;
  return r + square * (series<2, 2, LAST>(square) + r * series<3, 2, LAST>(square));
}

INLINE V below_overflow(V x) {
  constexpr real HIGHEST = BY_PRECISION(89, 710);
  return x > HIGHEST ? splat(HIGHEST) : x;
}

INLINE V op_exp(V x) {
  constexpr real LOWEST = BY_PRECISION(-105, -746);
  x = below_overflow(x < LOWEST ? splat(LOWEST) : x);
  V k = nearest(x * real(1 / LN2)), half = nearest(k * real(0.5));
  return (1 + reduced_expm1(x, k)) * power_of_two(half) * power_of_two(k - half);
}

// For x from zero up to `below_overflow`.
INLINE V positive_expm1(V x) {
  V k = nearest(x * real(1 / LN2)), half = power_of_two(k - 1);
  return 2 * (half * reduced_expm1(x, k) + (half - real(0.5)));
}

INLINE V op_sinh(V x) {
  V e = positive_expm1(below_overflow(op_abs(x))), inverse = 1 / (e + 1);
  return with_sign_of(x, real(0.5) * (e + (e > 1 ? 1 - inverse : e * inverse)));
}

INLINE V op_cosh(V x) {
  V e = positive_expm1(below_overflow(op_abs(x)));
  return real(0.5) * ((e + 1) + 1 / (e + 1));
}

INLINE V op_tanh(V x) {
  V size = op_abs(x), e = positive_expm1(size > 20 ? splat(40) : 2 * size);
  return with_sign_of(x, e / (e + 2));
}

// ---- So are sine and cosine, for moderate arguments.

// sin(angle + (k + QUARTERS) pi / 2), for |angle| <= pi / 4 and a whole number k.
template <int QUARTERS> INLINE V sine_in_quarter(V angle, V k) {
  V minus_square = -angle * angle;
  V sine = angle * series<1, 2, BY_PRECISION(9, 15)>(minus_square);
  V cosine = series<0, 2, BY_PRECISION(8, 16)>(minus_square);
  W quarter = (W)(k + ROUNDER) + QUARTERS;
  return (V)((W)((quarter & 1) == 0 ? sine : cosine) ^ (quarter >> 1 << (KERNEL_BITS - 1)));
}

template <int QUARTERS> INLINE V shifted_sine(V x, V (*general)(V)) {
  // pi / 2 in three parts, of which the first two have exact products with k.
  constexpr double UNIT = BY_PRECISION(0x1p-11, 0x1p-32), FINE = BY_PRECISION(0x1p-23, 0x1p-52);
  constexpr double FIRST = i64(PI / 2 / UNIT) * UNIT, SECOND = i64((PI / 2 - FIRST) / FINE) * FINE;
  constexpr double THIRD = (PI / 2 - FIRST - SECOND) + 6.123233995736766e-17;
  V k = nearest(x * real(2 / PI));
  V angle = ((x - k * real(FIRST)) - k * real(SECOND)) - k * real(THIRD);
  V sine = sine_in_quarter<QUARTERS>(angle, k);
  M large = op_abs(x) > BY_PRECISION(32, 1000);
  return __builtin_expect(any(large), 0) ? (large ? general(x) : sine) : sine;
}
INLINE V op_sin(V x) { return shifted_sine<0>(x, library_sin); }
INLINE V op_cos(V x) { return shifted_sine<1>(x, library_cos); }

// ---- What the noise needs

// The 64-bit products of the low halves of 64-bit lanes.
INLINE Wide wide_product(Wide a, Wide b) {
#if BYTES == 32
  return (Wide)__builtin_ia32_pmuludq256((Ints)a, (Ints)b);
#elif BYTES == 64 && !defined(__clang__)
  typedef long long Longs __attribute__((vector_size(64)));
  return (Wide)__builtin_ia32_pmuludq512_mask((Ints)a, (Ints)b, Longs{}, 0xff);
#elif BYTES == 16 && defined(__SSE2__)
  return (Wide)__builtin_ia32_pmuludq128((Ints)a, (Ints)b);
#elif defined(__aarch64__)
  typedef u32 Halves __attribute__((vector_size(8)));
  const Halves x = __builtin_convertvector(a, Halves), y = __builtin_convertvector(b, Halves);
  asm("umull %0.2d, %1.2s, %2.2s" : "=w"(a) : "w"(x), "w"(y));
  return a;
#else
  return (a & 0xffffffffu) * (b & 0xffffffffu);
#endif
}

#if KERNEL_BITS == 64
INLINE W op_low(W a, W b) { return wide_product(a, b); }
INLINE W op_high(W a, W b) { return wide_product(a, b) >> 32; }
INLINE V op_uniform(W a) {
#if BYTES == 32 && !defined(__clang__)
  V shifted = (V)__builtin_ia32_pblendd256((Ints)a, (Ints)splat(0x1p20), 0xaa);
#else
  V shifted = (V)((a & 0xffffffffu) | (W)splat(0x1p20));
#endif
  return shifted - (0x1p20 - 0x1p-33);
}
#else
INLINE W op_low(W a, W b) { return a * b; }
INLINE W op_high(W a, W b) {
  Wide even = wide_product((Wide)a, (Wide)b), odd = wide_product((Wide)a >> 32, (Wide)b >> 32);
  return (W)((even >> 32) | (odd & 0xffffffff00000000ull));
}
INLINE V op_uniform(W a) { return __builtin_convertvector(a, V) * 0x1p-32f + 0x1p-33f; }
#endif

INLINE W path_word(const Launch& a, i64 first, int shift) {
  W out;
  for (int i = 0; i < LANES; ++i) out[i] = u32((a.first_path + first + i) >> shift);
  if (a.rows)
#pragma GCC unroll 1
    for (int i = 0; i < LANES; ++i)
      out[i] = u32((a.first_path + a.rows[first + i < a.paths ? first + i : a.paths - 1]) >> shift);
  return out;
}

// A positive normal x is mantissa * 2^exponent, with the mantissa between sqrt(1/2) and sqrt(2).
constexpr real ROOT_HALF = 0.7071067811865476;
INLINE W recentred(V x) { return (W)x + ((W)splat(1) - (W)splat(ROOT_HALF)); }
INLINE V op_mantissa(V x) {
  return (V)((recentred(x) & ((bits(1) << MANTISSA) - 1)) + (W)splat(ROOT_HALF));
}
INLINE V op_exponent(V x) {
  return (V)(recentred(x) >> MANTISSA | (W)splat(ROUNDER)) - (ROUNDER + BIAS);
}

// ---- The logarithms are inline for ordinary arguments.

// The sum of 2 x^j / (FIRST + 2 j) for as long as FIRST + 2 j <= LAST.
template <int FIRST, int LAST> INLINE V odd_series(V x) {
  if constexpr (FIRST + 2 > LAST) return splat(2.0 / FIRST);
  else return real(2.0 / FIRST) + x * odd_series<FIRST + 2, LAST>(x);
}

// ln(1 + f) + k ln 2, for 1 + f between sqrt(1/2) and sqrt(2). The first term is 2 atanh(s).
INLINE V reduced_log(V f, V k) {
  V s = f / (2 + f), square = s * s;
  return k * real(LN2) + (f - s * (f - square * odd_series<3, BY_PRECISION(9, 21)>(square)));
}

INLINE V op_log(V x) {
  V usual = reduced_log(op_mantissa(x) - 1, op_exponent(x));
  M odd = !((x > real(1e-30)) & (x < real(1e30)));
  return __builtin_expect(any(odd), 0) ? (odd ? library_log(x) : usual) : usual;
}

INLINE V op_log1p(V x) {
  V k = op_exponent(1 + x), scale = power_of_two(-k);
  V usual = with_sign_of(x, reduced_log(x * scale + (scale - 1), k));
  M odd = !((x > real(-0.9999)) & (x < real(1e30)));
  return __builtin_expect(any(odd), 0) ? (odd ? library_log1p(x) : usual) : usual;
}

// ---- Sigmoid and softplus

// exp(-|x|). It is zero where it would be subnormal.
INLINE V decay(V x) {
  constexpr real LOWEST = BY_PRECISION(-88, -709);
  x = (V)((W)x | (W)splat(-0.0));
  x = x < LOWEST ? splat(LOWEST) : x;
  V k = nearest(x * real(1 / LN2)), power = power_of_two(k);
  return power + power * reduced_expm1(x, k);
}

INLINE V op_sigmoid(V x) {
  V e = decay(x);
  return (x < 0 ? e : splat(1)) / (1 + e);
}

INLINE V op_softplus(V x) {
  V e = decay(x), s = e / (2 + e);
  return (x < 0 ? V{} : x) + s * odd_series<1, BY_PRECISION(13, 31)>(s * s);
}

INLINE double op_sigmoid(double x) { return 1 / (1 + __builtin_exp(-x)); }
INLINE double op_softplus(double x) {
  return (x < 0 ? 0 : x) + __builtin_log1p(__builtin_exp(-__builtin_fabs(x)));
}
