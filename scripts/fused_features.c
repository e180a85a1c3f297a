/* The convolutions, biases, pooling and ReLUs of the CIFAR-10 network, one image at a time so that all of
 * it stays in cache. Everything is float32 with channels last, but for the pooled maps and their gradient.
 *
 * The second convolution runs forward as Winograd's F(4x4, 3x3) (Lavin and Gray, 2016). Backward, it visits
 * only the outputs that won their pooling window and passed the ReLU: a quarter at most.
 */
#include <string.h>

typedef float vec __attribute__((vector_size(32), aligned(4)));
typedef int ivec __attribute__((vector_size(32), aligned(4)));

enum {
    CHANNELS = 32,
    VECS = CHANNELS / 8,
    SIDE = 32,
    MAP = 30,
    POOLED = 15,
    PADDED = 34, /* holds the image's border, or the overhang of the last tiles */
    TILES = 8,
    BAND = 3, /* pooled rows that the backward pass takes together */
    DEAD = -1, /* a window whose output is zero has no winner */
};
#define EACH(i, n) for (int i = 0; i < (n); i++)
#define UNROLLED(i, n) _Pragma("GCC unroll 16") EACH(i, n)

typedef float Image[PADDED][PADDED * 3];
typedef vec Hidden[PADDED][PADDED * VECS];

static inline vec choose(ivec mask, vec yes, vec no) { return (vec)(((ivec)yes & mask) | ((ivec)no & ~mask)); }

/* A NaN passes, as it does in torch. */
static inline vec relu(vec x) { return (vec)((ivec)x & ~(x <= 0)); }

static void first_layer(const float *pixels, const vec *kernel, const vec *bias, Image image, Hidden hidden) {
    EACH(y, SIDE) memcpy(&image[y + 1][3], pixels + y * SIDE * 3, SIDE * 3 * sizeof(float));
    EACH(y, SIDE) for (int x = 0; x < SIDE; x += 2) {
        vec sum[2 * VECS];
        UNROLLED(v, 2 * VECS) sum[v] = bias[(y * SIDE + x) * VECS + v];
        EACH(dy, 3) EACH(tap, 9) UNROLLED(v, 2 * VECS)
            sum[v] += image[y + dy][(x + v / VECS) * 3 + tap] * kernel[(dy * 9 + tap) * VECS + v % VECS];
        UNROLLED(v, 2 * VECS) hidden[y][x * VECS + v] = relu(sum[v]);
    }
}

static inline void spread(const vec *d, int from, vec *out, int to) {
    vec d0 = d[0], d1 = d[from], d2 = d[2 * from], d3 = d[3 * from], d4 = d[4 * from], d5 = d[5 * from];
    vec a = d4 - 4 * d2, b = d3 - 4 * d1, c = d4 - d2, e = 2 * (d3 - d1);
    out[0] = 4 * d0 - 5 * d2 + d4;
    out[to] = a + b;
    out[2 * to] = a - b;
    out[3 * to] = c + e;
    out[4 * to] = c - e;
    out[5 * to] = 4 * d1 - 5 * d3 + d5;
}

static inline void gather(const vec *m, int from, vec *out, int to) {
    vec a = m[from] + m[2 * from], b = m[from] - m[2 * from];
    vec c = m[3 * from] + m[4 * from], d = m[3 * from] - m[4 * from];
    out[0] = m[0] + a + c;
    out[to] = b + 2 * d;
    out[2 * to] = a + 4 * c;
    out[3 * to] = b + 8 * d + m[5 * from];
}

/* One row of tiles, which is four rows of the second convolution. `kernel` is already transformed. */
static void second_layer(Hidden hidden, int top, const vec *kernel, vec maps[4][SIDE * VECS]) {
    enum { POINT = TILES * VECS + 2 }; /* not a power of two, or the 36 points would share cache sets */
    vec points[36][POINT], half[6][6];
    EACH(tile, TILES) EACH(v, VECS) {
        UNROLLED(x, 6) spread(&hidden[top][(tile * 4 + x) * VECS + v], PADDED * VECS, &half[0][x], 6);
        UNROLLED(y, 6) spread(half[y], 1, &points[y * 6][tile * VECS + v], POINT);
    }
    EACH(point, 36) for (int tile = 0; tile < TILES; tile += 2) {
        vec sum[2 * VECS] = {0}, *own = &points[point][tile * VECS];
        EACH(in, CHANNELS) UNROLLED(v, 2 * VECS)
            sum[v] += ((float *)own)[v / VECS * CHANNELS + in] * kernel[(point * CHANNELS + in) * VECS + v % VECS];
        UNROLLED(v, 2 * VECS) own[v] = sum[v];
    }
    EACH(tile, TILES) EACH(v, VECS) {
        UNROLLED(x, 6) gather(&points[x][tile * VECS + v], 6 * POINT, &half[0][x], 6);
        UNROLLED(y, 4) gather(half[y], 1, &maps[y][tile * 4 * VECS + v], VECS);
    }
}

static void pool_row(vec maps[2][SIDE * VECS], const vec *bias, float *pooled, ivec *winners) {
    EACH(x, POOLED) EACH(v, VECS) {
        vec best = {0};
        ivec winner = (ivec){0} + DEAD;
        UNROLLED(corner, 4) {
            int at = (2 * x + corner % 2) * VECS + v;
            vec value = maps[corner / 2][at] + bias[corner / 2 * MAP * VECS + at];
            ivec wins = (value > best) | (value != value);
            best = choose(wins, value, best);
            winner = (wins & corner) | (~wins & winner);
        }
        winners[x * VECS + v] = winner;
        UNROLLED(lane, 8) pooled[(v * 8 + lane) * POOLED * POOLED + x] = best[lane];
    }
}

void forward(int count, const float *pixels, const vec *kernel1, const vec *bias1, const vec *kernel2,
             const vec *bias2, float *pooled, ivec *winners) {
    _Alignas(64) Image image = {0};
    _Alignas(64) Hidden hidden = {0};
    _Alignas(64) vec maps[4][SIDE * VECS];
    EACH(n, count) {
        first_layer(pixels + n * SIDE * SIDE * 3, kernel1, bias1, image, hidden);
        EACH(y, POOLED) {
            if (y % 2 == 0) second_layer(hidden, 2 * y, kernel2, maps);
            pool_row(maps + y % 2 * 2, bias2 + 2 * y * MAP * VECS, pooled + (n * CHANNELS * POOLED + y) * POOLED,
                     winners + (n * POOLED + y) * POOLED * VECS);
        }
    }
}

/* The outputs of one channel, in one band of rows, that have a gradient. */
typedef struct {
    float value[BAND * POOLED];
    int corner[BAND * POOLED], count;
} Live;

static void find_live(const float *grad, const int *winners, int top, int out, Live *live, float *of_bias) {
    int count = 0;
    for (int y = top; y < top + BAND; y++) EACH(x, POOLED) {
        int winner = winners[(y * POOLED + x) * CHANNELS + out];
        int row = 2 * y + (winner >> 1 & 1), column = 2 * x + (winner & 1);
        float value = grad[(out * POOLED + y) * POOLED + x];
        live->value[count] = value;
        live->corner[count] = row * PADDED + column;
        count += (winner != DEAD) & (value != 0);
    }
    live->count = count;
    EACH(i, count) {
        int corner = live->corner[i];
        of_bias[(corner / PADDED * MAP + corner % PADDED) * CHANNELS + out] += live->value[i];
    }
}

/* The two gradients take turns, because a band of either map fills the first-level cache. */
static void second_backward(const float *grad, const int *winners, Hidden hidden, const vec *kernel,
                            Hidden of_hidden, vec *of_kernel, float *of_bias) {
    enum { ROW = 3 * VECS };
    for (int top = 0; top < POOLED; top += BAND) {
        Live lives[CHANNELS];
        EACH(out, CHANNELS) find_live(grad, winners, top, out, &lives[out], of_bias);
        EACH(dy, 3) EACH(out, CHANNELS) {
            const Live *live = &lives[out];
            const vec *from = (vec *)hidden + dy * PADDED * VECS;
            vec held[ROW];
            UNROLLED(v, ROW) held[v] = of_kernel[(out * 3 + dy) * ROW + v];
            EACH(i, live->count) UNROLLED(v, ROW) held[v] += live->value[i] * from[live->corner[i] * VECS + v];
            UNROLLED(v, ROW) of_kernel[(out * 3 + dy) * ROW + v] = held[v];
        }
        EACH(dy, 3) EACH(out, CHANNELS) {
            const Live *live = &lives[out];
            vec *to = (vec *)of_hidden + dy * PADDED * VECS, held[ROW];
            UNROLLED(v, ROW) held[v] = kernel[(out * 3 + dy) * ROW + v];
            for (int i = 0, count = live->count; i < count; i++) {
                vec *patch = to + live->corner[i] * VECS;
                float scale = live->value[i];
                UNROLLED(v, ROW) patch[v] += scale * held[v];
            }
        }
    }
}

/* It leaves `of_hidden` zeroed for the next image. */
static void first_backward(Image image, Hidden hidden, Hidden of_hidden, vec *of_kernel, vec *of_bias) {
    EACH(y, SIDE) {
        vec grad[SIDE * VECS];
        EACH(at, SIDE * VECS) {
            grad[at] = (vec)((ivec)of_hidden[y][at] & (hidden[y][at] > 0));
            of_bias[y * SIDE * VECS + at] += grad[at];
            of_hidden[y][at] = (vec){0};
        }
        EACH(dy, 3) EACH(dx, 3) {
            vec sum[3 * VECS] = {0};
            EACH(x, SIDE) UNROLLED(v, 3 * VECS)
                sum[v] += image[y + dy][(x + dx) * 3 + v / VECS] * grad[x * VECS + v % VECS];
            UNROLLED(v, 3 * VECS) of_kernel[(dy * 3 + dx) * 3 * VECS + v] += sum[v];
        }
    }
}

/* Adds to the four gradients. The first layer is worked out again, which is quicker than keeping it. */
void backward(int count, const float *pixels, const vec *kernel1, const vec *bias1, const vec *kernel2,
              const float *grad, const int *winners, vec *of_kernel1, vec *of_bias1, vec *of_kernel2,
              float *of_bias2) {
    enum { OUTPUTS = CHANNELS * POOLED * POOLED };
    _Alignas(64) Image image = {0};
    _Alignas(64) Hidden hidden, of_hidden = {0};
    EACH(n, count) {
        int live = 0;
        EACH(i, OUTPUTS) live |= grad[n * OUTPUTS + i] != 0;
        if (!live) continue;
        first_layer(pixels + n * SIDE * SIDE * 3, kernel1, bias1, image, hidden);
        second_backward(grad + n * OUTPUTS, winners + n * OUTPUTS, hidden, kernel2, of_hidden, of_kernel2, of_bias2);
        first_backward(image, hidden, of_hidden, of_kernel1, of_bias1);
    }
}
