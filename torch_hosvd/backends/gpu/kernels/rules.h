// The twins of the papers' rules. Each turns the first core into its change, the shrunk core less
// the core, and returns a factor on the weights of the group.

#define HARD 0
#define WIENER 1
#define ADAPTIVE 2
#define LEARNED 3

#if RULE == HARD
FUNCTION float hard_threshold(const Shared* s, int count, float scale) {
    float threshold = scale * sqrt(2.0f * log((float)(count * VALUES)));
    SHARE(i, K * ROW) s->tensors[i] = fabs(s->tensors[i]) < threshold ? -s->tensors[i] : 0.0f;
    BARRIER;
    return 1.0f;
}

#elif RULE == WIENER
FUNCTION float wiener(const Shared* s) {
    SHARE(i, K * ROW) s->tensors[i] /= -1.0f - s->tensors[GUIDE + i] * s->tensors[GUIDE + i];
    BARRIER;
    return 1.0f;
}

#elif RULE == ADAPTIVE
FUNCTION float adaptive_threshold(const Shared* s, int count, float strength, int soft) {
    float limit = strength * sqrt((float)count);
    int retained = 0;
    if (THREAD == 0) s->retained[0] = 1;
    BARRIER;
    SHARE(i, K * ROW) {
        float value = s->tensors[i];
        int kept = value * value > limit;
        s->tensors[i] = !kept ? -value : soft ? -limit / value : 0.0f;
        retained += kept;
    }
    ADD_LOCAL(s->retained, retained);
    BARRIER;
    return 1.0f / (float)s->retained[0];
}

#else
#include "learned.h"
#endif
