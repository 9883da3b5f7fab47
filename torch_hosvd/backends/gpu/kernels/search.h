// One block finds one reference's K nearest patches in WINDOWS squares of SIDE x SIDE candidates.

// Distances are first limited to HUGE_FLOAT, which also marks what is no candidate. With a NaN among
// them they would have no order, and the selection would overrun its list.

// The squared distances of RUN candidates, one below the other, which share most of their pixels.
FUNCTION void add_run(const Shared* s, int window, int top, int left) {
    LOCAL const float* pixels = s->pixels + (window * TALL + top) * WIDE + left;
    float sums[RUN];
    UNROLLED for (int r = 0; r < RUN; r++) sums[r] = 0.0f;
    ROLLED for (int x = 0; x < P; x++) {
        float column[RUN + P - 1];
        UNROLLED for (int y = 0; y < RUN + P - 1; y++) column[y] = pixels[y * WIDE + x];
        UNROLLED for (int y = 0; y < P; y++) {
            float reference = s->patch[y * P + x];
            UNROLLED for (int r = 0; r < RUN; r++) {
                float difference = column[r + y] - reference;
                sums[r] += difference * difference;
            }
        }
    }
    UNROLLED for (int r = 0; r < RUN; r++)
        if (top + r < SIDE) s->distances[(window * SIDE + top + r) * SIDE + left] += sums[r];
}

// Fills distances, for the windows at tops and lefts. Pixels beyond the image count as zeros.
FUNCTION void measure(
    const Shared* s, GLOBAL const float* image, int channels, int height, int width, int reference
) {
    SHARE(i, SLOTS) s->distances[i] = i < WINDOWS * SIDE * SIDE ? 0.0f : HUGE_FLOAT;
    BARRIER;
    for (int c = 0; c < channels; c++) {
        GLOBAL const float* plane = image + (int64)c * height * width;
        SHARE(i, P * P) s->patch[i] = plane[reference + i / P * width + i % P];
        SHARE(i, WINDOWS * TALL * WIDE) {
            int window = i / (TALL * WIDE), row = i / WIDE % TALL;
            int y = s->tops[window] + row, x = s->lefts[window] + i % WIDE;
            bool inside = row < WIDE && y >= 0 && y < height && x >= 0 && x < width;
            s->pixels[i] = inside ? plane[y * width + x] : 0.0f;
        }
        BARRIER;
        SHARE(i, WINDOWS * RUNS * SIDE) add_run(s, i / (RUNS * SIDE), i / SIDE % RUNS * RUN, i % SIDE);
        BARRIER;
    }
}

// The order of the candidates, in which no two are equal.
FUNCTION int precedes(float distance, int index, float other_distance, int other_index) {
    return distance < other_distance || (distance == other_distance && index < other_index);
}

// Fills chosen with the K nearest candidates, in order. Each thread must have written the distances
// that SHARE gives it. The K-th of the threads' best candidates is a bound that few candidates pass.
FUNCTION void choose(const Shared* s) {
    int best = THREAD, rank = 0;
    SHARE(i, SLOTS) if (s->distances[i] < s->distances[best]) best = i;
    float least = s->distances[best];
    s->best[THREAD] = best;
    s->least[THREAD] = least;
    if (THREAD == 0) s->listed[0] = 0;
    BARRIER;
    IN_FOURS for (int t = 0; t < THREADS; t++) rank += precedes(s->least[t], s->best[t], least, best);
    if (rank == K - 1) s->bound[0] = best;
    BARRIER;
    int bound = s->bound[0];
    SHARE(i, SLOTS)
        if (!precedes(s->distances[bound], bound, s->distances[i], i)) s->list[ADD_LOCAL(s->listed, 1)] = i;
    BARRIER;
    int listed = s->listed[0];
    SHARE(i, listed) {
        int candidate = s->list[i], place = 0;
        for (int j = 0; j < listed; j++)
            place += precedes(s->distances[s->list[j]], s->list[j], s->distances[candidate], candidate);
        if (place < K) s->chosen[place] = candidate;
    }
    BARRIER;
}

FUNCTION int position_of(const Shared* s, int candidate, int width) {
    int window = candidate / (SIDE * SIDE);
    return (s->tops[window] + candidate / SIDE % SIDE) * width + s->lefts[window] + candidate % SIDE;
}
