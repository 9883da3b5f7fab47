// The twin of ops.learned.learned_shrinkage, whose RuleWeights lie one after the other in weights.
//
// What a hidden unit gets from a coefficient's place and from its rank is put in two tables, once for
// each channel. The unit itself then exists only in a register.

#define LOGS (2 * STACKS - 1)  // a channel's log energies: of b, and with a pilot of a and a - b
#define ENERGIES (LOGS + 1)  // the others also read the leading channel's first one
#define INPUTS (4 * ENERGIES * UNITS)
#define BY_RANK (2 * INPUTS)
#define BY_PLACE (BY_RANK + 2 * K * UNITS)
#define GREY (BY_PLACE + 2 * AREA * UNITS)
#define OUTPUTS (GREY + UNITS)
#define OFFSETS (OUTPUTS + 4 * UNITS)
#define BY_FEATURE (OFFSETS + 4)
#define MEANS (AREA + K + 1)  // of an energy: at each place, at each rank, and the first ones' mean

FUNCTION float energy(const Shared* s, int which, int index) {
    float a = s->tensors[index], b = s->tensors[GUIDE + index];
    float value = which == 0 ? b : which == 1 ? a : a - b;
    return value * value;
}

FUNCTION float logarithm(float mean) { return 0.5f * LOG(fmin(mean, MOST_ENERGY) + LEAST_ENERGY); }
FUNCTION float clamped(float value) { return fmin(fmax(value, -REACH), REACH); }

FUNCTION void find_means(const Shared* s, int count) {
    SHARE(i, C * LOGS * (AREA + K)) {
        int row = i / (AREA + K), at = i % (AREA + K), start = row / LOGS * AREA;
        float sum = 0.0f;
        if (at < AREA)
            IN_FOURS for (int k = 0; k < count; k++) sum += energy(s, row % LOGS, k * ROW + start + at);
        else
            IN_FOURS for (int place = 0; place < AREA; place++) sum += energy(s, row % LOGS, (at - AREA) * ROW + start + place);
        s->means[row * MEANS + at] = logarithm(sum / (float)(at < AREA ? count : AREA));
    }
    BARRIER;
    SHARE(row, C * LOGS) {
        float sum = 0.0f;
        IN_FOURS for (int place = 0; place < AREA; place++) sum += s->means[row * MEANS + place];
        s->means[row * MEANS + AREA + K] = sum / (float)AREA;
    }
    BARRIER;
}

// What one unit gets from a channel's means at one index, through one of the four sets of inputs.
FUNCTION float from_means(const Shared* s, int c, int set, int at, int unit) {
    LOCAL const float* inputs = s->inputs + (c > 0) * INPUTS + set * ENERGIES * UNITS + unit;
    float sum = c > 0 ? inputs[LOGS * UNITS] * s->means[at] : 0.0f;
    UNROLLED for (int e = 0; e < LOGS; e++) sum += inputs[e * UNITS] * s->means[(c * LOGS + e) * MEANS + at];
    return sum;
}

FUNCTION void fill_tables(const Shared* s, int c, GLOBAL const float* weights, bool conditioned) {
    int kind = c > 0;
    SHARE(i, AREA * UNITS) {
        float sum = weights[BY_PLACE + kind * AREA * UNITS + i] + from_means(s, c, 1, i / UNITS, i % UNITS);
        for (int n = 0; n < (conditioned ? FEATURES : 0); n++)
            sum += s->conditioning[c * FEATURES + n] * weights[BY_FEATURE + (kind * FEATURES + n) * AREA * UNITS + i];
        s->by_place[i / UNITS * PLACE_ROW + i % UNITS] = sum;
    }
    SHARE(i, K * UNITS) {
        float sum = weights[BY_RANK + kind * K * UNITS + i] + (C == 1 ? weights[GREY + i % UNITS] : 0.0f);
        sum += from_means(s, c, 2, AREA + i / UNITS, i % UNITS);
        s->by_rank[i] = sum + from_means(s, c, 3, AREA + K, i % UNITS);
    }
}

FUNCTION void shrink_channel(const Shared* s, int c) {
    int kind = c > 0;
    LOCAL const float* inputs = s->inputs + kind * INPUTS;
    LOCAL const float* outputs = s->outputs + kind * 2 * UNITS;
    SHARE(i, K * AREA) {
        int k = i / AREA, place = i % AREA, index = k * ROW + c * AREA + place;
        float logs[ENERGIES];
        UNROLLED for (int e = 0; e < LOGS; e++) logs[e] = logarithm(energy(s, e, index));
        logs[LOGS] = kind ? logarithm(energy(s, 0, k * ROW + place)) : 0.0f;
        float of_pilot = s->outputs[4 * UNITS + 2 * kind], of_rest = s->outputs[4 * UNITS + 2 * kind + 1];
        UNROLLED for (int unit = 0; unit < UNITS; unit++) {
            float hidden = s->by_place[place * PLACE_ROW + unit] + s->by_rank[k * UNITS + unit];
            UNROLLED for (int e = 0; e < ENERGIES; e++) hidden += inputs[e * UNITS + unit] * logs[e];
            hidden = fmax(hidden, 0.0f);
            of_pilot += outputs[2 * unit] * hidden;
            of_rest += outputs[2 * unit + 1] * hidden;
        }
        float a = s->tensors[index], b = s->tensors[GUIDE + index];
        s->tensors[index] = of_pilot * clamped(b) + (STACKS > 1 ? (of_rest - 1.0f) * clamped(a - b) : 0.0f);
    }
}

// conditioning is this group's (C, FEATURES) table, or null.
FUNCTION float learned(const Shared* s, int count, GLOBAL const float* weights, GLOBAL const float* conditioning) {
    SHARE(i, 2 * INPUTS) s->inputs[i] = weights[i];
    SHARE(i, 4 * UNITS + 4) s->outputs[i] = weights[OUTPUTS + i];  // with their offsets
    SHARE(i, conditioning ? C * FEATURES : 0) s->conditioning[i] = conditioning[i];
    find_means(s, count);
    ROLLED for (int c = C - 1; c >= 0; c--) {  // the leading channel last, as the others read it
        fill_tables(s, c, weights, conditioning != 0);
        BARRIER;
        shrink_channel(s, c);
        BARRIER;
    }
    return 1.0f;
}
