// The threads of a GPU as coroutines. Each runs alone until it must wait, so a missing barrier shows.
#include <cmath>
#include <cstdint>
#include <cstring>
#include <ucontext.h>
#include <vector>

using pred = bool;
using u8 = uint8_t; using u16 = uint16_t; using u32 = uint32_t; using u64 = uint64_t;
using s8 = int8_t; using s16 = int16_t; using s32 = int32_t; using s64 = int64_t;
using b8 = u8; using b16 = u16; using b32 = u32; using b64 = u64;
using f32 = float; using f64 = double;

template <class T> T as(u64 x) { T value; memcpy(&value, &x, sizeof value); return value; }
template <class T> u64 bits(T value) { u64 x = 0; memcpy(&x, &value, sizeof value); return x; }

static void kernel();
static const u64* parameters;
static u64 ctaid_x, nctaid_x, ntid_x, tid_x, offered[1024];
static char shared[1 << 17];
static ucontext_t scheduler, threads[1024];
static bool finished[1024];
static struct Meeting { u64 arrived, held; } whole_block, warps[32];

static void meet(Meeting& meeting, u64 count) {
    u64 held = meeting.held;
    if (++meeting.arrived == count) meeting = {0, held + 1};
    while (meeting.held == held) swapcontext(&threads[tid_x], &scheduler);
}

// Each lane of a warp offers a value, and takes what `choose` makes of all 32.
template <class F> u64 exchange(u64 value, F choose) {
    offered[tid_x] = value;
    meet(warps[tid_x / 32], 32);
    u64 result = choose(offered + tid_x / 32 * 32, tid_x % 32);
    meet(warps[tid_x / 32], 32);
    return result;
}

extern "C" void launch(u64 programs, u64 size, const u64* arguments) {
    const u64 stack = 1 << 19;
    static std::vector<char> stacks;
    stacks.resize(size * stack);
    parameters = arguments, nctaid_x = programs, ntid_x = size;
    for (ctaid_x = 0; ctaid_x < programs; ++ctaid_x) {
        memset(shared, -1, sizeof shared);  // NaN, for whatever is read before it is written.
        for (u64 i = 0; i < size; ++i) {
            getcontext(&threads[i]);
            threads[i].uc_stack = {&stacks[i * stack], 0, stack};
            threads[i].uc_link = &scheduler, finished[i] = false;
            makecontext(&threads[i], [] { kernel(), finished[tid_x] = true; }, 0);
        }
        // One warp goes as far as it can before the next, and every other block starts from the last.
        for (u64 left = size; left;)
            for (u64 turn = 0; turn < size / 32; ++turn) {
                u64 warp = ctaid_x % 2 ? size / 32 - 1 - turn : turn, held;
                do {
                    held = warps[warp].held;
                    for (tid_x = warp * 32; tid_x < warp * 32 + 32; ++tid_x)
                        if (!finished[tid_x])
                            swapcontext(&scheduler, &threads[tid_x]), left -= finished[tid_x];
                } while (held != warps[warp].held);
            }
    }
}
