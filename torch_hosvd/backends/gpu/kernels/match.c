// The twin of ops.match. starts holds the references' rows, then their columns. limit may be null.
#include "search.h"

KERNEL match(
    IN(float) guide, IN(int64) starts, IN(float) limit, OUT(int64) positions, OUT(flag) mask,
    int rows, int columns, int channels, int height, int width
) {
    DECLARE_SHARED(s);
    int y = (int)starts[BLOCK / columns % rows], x = (int)starts[rows + BLOCK % columns];
    int64 image = BLOCK / (rows * columns);
    if (THREAD == 0) {
        s->tops[0] = y - SIDE / 2;
        s->lefts[0] = x - SIDE / 2;
    }
    measure(s, guide + image * channels * height * width, channels, height, width, y * width + x);
    SHARE(i, SIDE * SIDE) {
        int top = y - SIDE / 2 + i / SIDE, left = x - SIDE / 2 + i % SIDE;
        bool inside = top >= 0 && top <= height - P && left >= 0 && left <= width - P;
        s->distances[i] = i == SIDE * SIDE / 2 ? -1.0f : inside ? fmin(s->distances[i], HUGE_FLOAT) : HUGE_FLOAT;
    }
    choose(s);
    SHARE(k, K) {
        float distance = s->distances[s->chosen[k]];
        bool real = k == 0 || (distance < MAX_DISTANCE && (!limit || distance < limit[BLOCK]));
        positions[(int64)BLOCK * K + k] = real ? position_of(s, s->chosen[k], width) : y * width + x;
        mask[(int64)BLOCK * K + k] = real;
    }
}
