// The functions that Python calls. `tabulate` and `advance` are written above, for each kernel.

extern "C" int lanes() { return LANES; }

extern "C" void prepare(const Launch* a) {
  for (i64 step = 0; step < a->steps; ++step) tabulate(*a, step, a->table + step * WIDTH);
}

// Each thread takes some shards at a time, until none is left.
extern "C" void work(Launch* launch, int thread) {
  const Launch& a = *launch;
  const i64 share = a.shard * (1 + a.paths / (64 * a.threads * a.shard));
  for (i64 first; (first = __atomic_fetch_add(launch->taken, share, __ATOMIC_RELAXED)) < a.paths;)
    for (i64 shard = first; shard < first + share && shard < a.paths; shard += a.shard) {
      const i64 end = shard + a.shard < a.paths ? shard + a.shard : a.paths;
      for (i64 start = shard; start < end; start += TILE * GROUP) {
        const i64 groups = (end - start + GROUP - 1) / GROUP;
        advance(a, start, groups < TILE ? groups : TILE, a.work + WORK * thread);
      }
    }
}

#ifdef _OPENMP
extern "C" int omp_get_thread_num();
extern "C" int has_threads() { return 1; }
#else
INLINE int omp_get_thread_num() { return 0; }
extern "C" int has_threads() { return 0; }
#endif

extern "C" void run(Launch* a) {
  prepare(a);
#pragma omp parallel num_threads(a->threads) if (a->threads > 1)
  work(a, omp_get_thread_num());
}
