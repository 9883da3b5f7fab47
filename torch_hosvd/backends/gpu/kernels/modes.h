// The group tensors in shared memory, (STACKS, K, C, P, P), and products along their four modes.
// STACKS is 2 with a pilot. The noisy tensor comes first, and the last one gives the factors.
// A mode is always a constant.

#define AREA (P * P)
#define VALUES (C * AREA)
#define GUIDE ((STACKS - 1) * K * ROW)  // ROW is VALUES made odd, which avoids bank conflicts
#define EACH_MODE(step, ...) \
    step(0, __VA_ARGS__); step(1, __VA_ARGS__); step(2, __VA_ARGS__); step(3, __VA_ARGS__)

FUNCTION int size_of(int mode) { return mode == 0 ? K : mode == 1 ? C : P; }
FUNCTION int step_of(int mode) { return mode == 0 ? ROW : mode == 1 ? AREA : mode == 2 ? P : 1; }

// A mode's matrices have an even side, so that their rows pair off. The spare row is zero.
FUNCTION int pairs_of(int mode) { return (size_of(mode) + 1) / 2; }
FUNCTION int side_of(int mode) { return 2 * pairs_of(mode); }
FUNCTION int area_of(int mode) { return side_of(mode) * side_of(mode); }

// Where a mode starts, in an array that has that much for each.
#define START(amount, mode) \
    (((mode) > 0) * amount(0) + ((mode) > 1) * amount(1) + ((mode) > 2) * amount(2))

// The first value of one of the lines of values that run along a mode.
FUNCTION LOCAL float* fibre(int mode, const Shared* s, int index) {
    if (mode == 0) return s->tensors + index / VALUES * K * ROW + index % VALUES;
    int n = size_of(mode), step = step_of(mode), within = index % (VALUES / n);
    return s->tensors + index / (VALUES / n) * ROW + within / step * step * n + within % step;
}

// Projects all the tensors on a factor, whose vectors are the rows of the mode's matrix.
FUNCTION void project(int mode, const Shared* s) {
    const int n = size_of(mode), step = step_of(mode);
    if (n == 1) return;
    LOCAL const float* factor = s->matrices + START(area_of, mode);
    SHARE(index, STACKS * K * VALUES / n) {
        LOCAL float* line = fibre(mode, s, index);
        float values[LARGEST];
        UNROLLED for (int i = 0; i < LARGEST; i++) if (i < n) values[i] = line[i * step];
        ROLLED for (int j = 0; j < n; j++) {
            float sum = 0.0f;
            UNROLLED for (int i = 0; i < LARGEST; i++) if (i < n) sum += factor[j * side_of(mode) + i] * values[i];
            line[j * step] = sum;
        }
    }
    BARRIER;
}

// Inverts that projection for the first tensor.
FUNCTION void invert(int mode, const Shared* s) {
    const int n = size_of(mode), step = step_of(mode);
    if (n == 1) return;
    LOCAL const float* factor = s->matrices + START(area_of, mode);
    SHARE(index, K * VALUES / n) {
        LOCAL float* line = fibre(mode, s, index);
        float sums[LARGEST];
        UNROLLED for (int i = 0; i < LARGEST; i++) sums[i] = 0.0f;
        ROLLED for (int j = 0; j < n; j++) {
            float value = line[j * step];
            UNROLLED for (int i = 0; i < LARGEST; i++) if (i < n) sums[i] += factor[j * side_of(mode) + i] * value;
        }
        UNROLLED for (int i = 0; i < LARGEST; i++) if (i < n) line[i * step] = sums[i];
    }
    BARRIER;
}
