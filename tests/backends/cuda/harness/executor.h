/* Runs one translated kernel over a grid, a thread at a time from barrier to barrier.
 *
 * The including file defines SHARED_BYTES and KEPT_REGISTERS before this header, and `step` after.
 */
#include <math.h>
#include <stdint.h>
#include <string.h>

typedef union {
    float f32;
    double f64;
    int32_t s32;
    int64_t s64;
    uint32_t u32, b32, pred;
    uint64_t u64, b64;
} Register;

typedef struct {
    int resume; /* The barrier that this thread waits at, or 0 before it has started. */
    uint32_t tid[3];
    Register kept[KEPT_REGISTERS];
} Thread;

typedef struct {
    uint64_t start, size;
} Region;

/* `step` returns one of these, or the positive number of the barrier that it has reached. */
enum { FINISHED = 0, BAD_GLOBAL = -1, BAD_SHARED = -2, DIVERGED = -3 };

static char shared[SHARED_BYTES + 1] __attribute__((aligned(16)));
static uint32_t ctaid[3], nctaid[3], ntid[3];
static const uint64_t *parameters;
static const Region *regions;
static int region_count;
static Thread threads[1024];

static __attribute__((noinline)) int in_an_argument(uint64_t address, uint64_t size) {
    for (int i = 0; i < region_count; i++)
        if (address >= regions[i].start && address + size <= regions[i].start + regions[i].size)
            return address % size == 0;
    return 0;
}

static inline int in_shared(uint64_t address, uint64_t size) {
    return address < SHARED_BYTES && address + size <= SHARED_BYTES && address % size == 0;
}

/* Two float32 operations with a directed rounding. Float64 holds their results all but exactly. */
static inline float round_down(double exact) {
    float nearest = exact;
    return nearest > exact ? nextafterf(nearest, -INFINITY) : nearest;
}

static inline float round_to_zero(double exact) {
    float nearest = exact;
    return fabs(nearest) > fabs(exact) ? nextafterf(nearest, 0) : nearest;
}

/* A GPU's conversion to an integer saturates, where C's is undefined. */
static inline int64_t saturate(double value, int64_t largest) {
    return isnan(value) ? 0 : value >= largest ? largest : value < -largest ? -largest - 1 : (int64_t)value;
}

static int step(Thread *restrict thread);

static void place(uint32_t *position, const uint32_t *shape, uint64_t number) {
    position[0] = number % shape[0];
    position[1] = number / shape[0] % shape[1];
    position[2] = number / shape[0] / shape[1];
}

static int run_block(int count, int reverse) {
    memset(shared, 0xff, SHARED_BYTES); /* NaN, for whoever reads before a write. */
    for (int i = 0; i < count; i++)
        threads[i].resume = 0;
    for (;;) {
        int reached = 0;
        for (int i = 0; i < count; i++) {
            Thread *thread = &threads[reverse ? count - 1 - i : i];
            thread->resume = step(thread);
            if (thread->resume < 0)
                return thread->resume;
            if (i > 0 && thread->resume != reached)
                return DIVERGED;
            reached = thread->resume;
        }
        if (reached == FINISHED)
            return FINISHED;
    }
}

int run_grid(const uint32_t *grid, const uint32_t *block, const uint64_t *words,
             const Region *arrays, int array_count, int reverse) {
    memcpy(nctaid, grid, sizeof nctaid);
    memcpy(ntid, block, sizeof ntid);
    parameters = words, regions = arrays, region_count = array_count;
    int count = block[0] * block[1] * block[2];
    for (int i = 0; i < count; i++)
        place(threads[i].tid, block, i);
    uint64_t blocks = (uint64_t)grid[0] * grid[1] * grid[2];
    for (uint64_t i = 0; i < blocks; i++) {
        place(ctaid, grid, reverse ? blocks - 1 - i : i);
        int status = run_block(count, reverse);
        if (status != FINISHED)
            return status;
    }
    return FINISHED;
}
