// The twin of ops.group_factors: Gram matrices, then Jacobi's method on all four at once.
// Each round pairs off all the rows of a matrix, as in a tournament, and rotates every pair.

#define TOLERANCE 1e-3f  // a sweep that meets no larger correlation is the last
#define MAX_SWEEPS 16  // convergence is quadratic, so this only ensures that the loop ends

FUNCTION int priors_of(int mode) {
    return mode == 0 ? PRIORS_0 : mode == 1 ? PRIORS_1 : mode == 2 ? PRIORS_2 : PRIORS_3;
}
FUNCTION int prior_size(int mode) { return size_of(mode) * priors_of(mode); }
FUNCTION int blocks_of(int mode) { return pairs_of(mode) * pairs_of(mode); }
FUNCTION int parts_of(int mode) { return mode == 0 ? 0 : PARTS * area_of(mode); }

// The small modes have few entries with long sums, so these are cut into PARTS, by member.
FUNCTION void sum_parts(int mode, const Shared* s, int count) {
    const int n = size_of(mode), step = step_of(mode), side = side_of(mode);
    SHARE_FROM(START(parts_of, mode), index, parts_of(mode)) {
        int i = index / side % side, j = index % side;
        if (i >= n || j > i) continue;
        float total = 0.0f;
        ROLLED for (int k = index / area_of(mode); k < count; k += PARTS) {
            float sum = 0.0f;
            ROLLED for (int outer = 0; outer < VALUES; outer += n * step) {
                LOCAL const float* x = s->tensors + GUIDE + k * ROW + outer;
                IN_FOURS for (int inner = 0; inner < step; inner++) sum += x[i * step + inner] * x[j * step + inner];
            }
            total += sum;
        }
        s->parts[START(parts_of, mode) + index] = total;
    }
}

FUNCTION void start_matrices(int mode, const Shared* s, int count, GLOBAL const float* priors) {
    const int side = side_of(mode), start = START(area_of, mode), columns = priors_of(mode);
    SHARE_FROM(start, index, area_of(mode)) {
        int i = index / side, j = index % side;
        s->vectors[start + index] = i == j ? 1.0f : 0.0f;
        if (j > i) continue;
        float sum = 0.0f;
        if (i < (mode == 0 ? count : size_of(mode))) {
            LOCAL const float* x = s->tensors + GUIDE;
            GLOBAL const float* prior = priors + START(prior_size, mode);
            if (mode == 0)
                IN_FOURS for (int v = 0; v < VALUES; v++) sum += x[i * ROW + v] * x[j * ROW + v];
            else
                for (int part = 0; part < PARTS; part++)
                    sum += s->parts[START(parts_of, mode) + part * area_of(mode) + index];
            ROLLED for (int v = 0; v < columns; v++) sum += prior[i * columns + v] * prior[j * columns + v];
        }
        s->matrices[start + i * side + j] = sum;
        s->matrices[start + j * side + i] = sum;
    }
}

// The two rows of a pair in a round: the last row stays, and the others move round it.
FUNCTION int first_of(int pair, int round, int side) {
    return round + pair - (round + pair >= side - 1 ? side - 1 : 0);
}
FUNCTION int second_of(int pair, int round, int side) {
    return pair == 0 ? side - 1 : round - pair + (round < pair ? side - 1 : 0);
}

// Finds the rotation that zeroes each pair's off-diagonal entry. Padding's is zero already.
FUNCTION void find_rotations(int mode, const Shared* s, int round, float negligible) {
    const int side = side_of(mode), first = START(pairs_of, mode);
    LOCAL const float* a = s->matrices + START(area_of, mode);
    SHARE_FROM(32 * mode, pair, round < side - 1 ? pairs_of(mode) : 0) {
        int p = first_of(pair, round, side), q = second_of(pair, round, side);
        float pp = a[p * side + p], qq = a[q * side + q], pq = a[p * side + q], tangent = 0.0f;
        if (fabs(pq) > 1e-30f) {
            float ratio = (qq - pp) / (2.0f * pq);
            tangent = (ratio < 0.0f ? -1.0f : 1.0f) / (fabs(ratio) + sqrt(1.0f + ratio * ratio));
        }
        float cosine = 1.0f / sqrt(1.0f + tangent * tangent);
        s->cosines[first + pair] = cosine;
        s->sines[first + pair] = tangent * cosine;
        int large = fabs(pq) > TOLERANCE * fmin(fabs(pp), fabs(qq)) + negligible;
        if (large || round == 0) s->busy[first + pair] = large;
    }
}

FUNCTION void rotate_pair(float* x, float* y, float cosine, float sine) {
    float old = *x;
    *x = cosine * old - sine * *y;
    *y = sine * old + cosine * *y;
}

// A thread rotates the 2 x 2 entries where two pairs cross, from both sides, and so needs no others.
FUNCTION void apply_rotations(int mode, const Shared* s, int round) {
    const int side = side_of(mode), first = START(pairs_of, mode);
    LOCAL float* a = s->matrices + START(area_of, mode);
    LOCAL float* vectors = s->vectors + START(area_of, mode);
    SHARE_FROM(START(blocks_of, mode), index, round < side - 1 ? blocks_of(mode) : 0) {
        int down = index / pairs_of(mode), across = index % pairs_of(mode);
        int p = first_of(down, round, side), q = second_of(down, round, side);
        float cosine = s->cosines[first + down], sine = s->sines[first + down];
        UNROLLED for (int part = 0; part < 2; part++) {
            int column = across + part * pairs_of(mode);
            float x = vectors[p * side + column], y = vectors[q * side + column];
            rotate_pair(&x, &y, cosine, sine);
            vectors[p * side + column] = x;
            vectors[q * side + column] = y;
        }
        if (across > down) continue;
        int u = first_of(across, round, side), v = second_of(across, round, side);
        float pu = a[p * side + u], pv = a[p * side + v], qu = a[q * side + u], qv = a[q * side + v];
        rotate_pair(&pu, &qu, cosine, sine);
        rotate_pair(&pv, &qv, cosine, sine);
        rotate_pair(&pu, &pv, s->cosines[first + across], s->sines[first + across]);
        rotate_pair(&qu, &qv, s->cosines[first + across], s->sines[first + across]);
        if (across == down) pv = qu = 0.0f;
        a[p * side + u] = a[u * side + p] = pu;
        a[p * side + v] = a[v * side + p] = pv;
        a[q * side + u] = a[u * side + q] = qu;
        a[q * side + v] = a[v * side + q] = qv;
    }
}

// Each vector's place by falling eigenvalue. Padding stays last. NaN counts as the lowest value,
// or two vectors could get the same place, and their threads would race to write it.
FUNCTION void rank_vectors(int mode, const Shared* s, int count) {
    const int side = side_of(mode), real = mode == 0 ? count : size_of(mode);
    LOCAL const float* a = s->matrices + START(area_of, mode);
    SHARE_FROM(START(side_of, mode), i, side) {
        int rank = 0;
        float value = fmax(a[i * side + i], -HUGE_FLOAT);
        ROLLED for (int j = 0; j < real; j++) {
            float other = fmax(a[j * side + j], -HUGE_FLOAT);
            rank += other > value || (other == value && j < i);
        }
        s->ranks[START(side_of, mode) + i] = i < real ? rank : i;
    }
}

FUNCTION void sort_vectors(int mode, const Shared* s) {
    const int side = side_of(mode), start = START(area_of, mode);
    SHARE_FROM(start, index, area_of(mode)) {
        int rank = s->ranks[START(side_of, mode) + index / side];
        s->matrices[start + rank * side + index % side] = s->vectors[start + index];
    }
}

// Leaves the factors of the last group tensor in matrices. priors holds each mode's columns in turn.
FUNCTION void find_factors(const Shared* s, int count, GLOBAL const float* priors) {
    EACH_MODE(sum_parts, s, count);
    BARRIER;
    EACH_MODE(start_matrices, s, count, priors);
    BARRIER;
    float negligible = 0.0f;  // what rounding has left in any entry
    for (int k = 0; k < K; k++) negligible += 1e-8f * s->matrices[k * side_of(0) + k];
    int busy = 1;
    ROLLED for (int sweep = 0; sweep < MAX_SWEEPS && busy; sweep++) {
        ROLLED for (int round = 0; round < (LARGEST + 1) / 2 * 2 - 1; round++) {
            EACH_MODE(find_rotations, s, round, negligible);
            BARRIER;
            EACH_MODE(apply_rotations, s, round);
            BARRIER;
        }
        busy = 0;
        for (int pair = 0; pair < START(pairs_of, 3) + pairs_of(3); pair++) busy |= s->busy[pair];
        BARRIER;
    }
    EACH_MODE(rank_vectors, s, count);
    BARRIER;
    EACH_MODE(sort_vectors, s);
    BARRIER;
}
