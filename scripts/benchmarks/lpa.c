/* The LPA model by hand: the baseline for maps.py. Blocks of cells stay in the first-level cache,
   and each inner loop is one vector operation a step, with exp and log from libmvec. */
#include <math.h>

#define BLOCK 32
#define C_EL 0.01209
#define C_EA 0.01155
#define MU_L 0.2055
#define MU_A 0.96
#define EACH_CELL _Pragma("omp simd") for (int i = 0; i < BLOCK; i++)

typedef struct { double L[BLOCK], P[BLOCK], A[BLOCK]; } Stages;

static inline void fill(Stages *x, double L, double P, double A) {
    EACH_CELL { x->L[i] = L; x->P[i] = P; x->A[i] = A; }
}

static inline void step(Stages *x, const double *c_pa, const double *b) {
    EACH_CELL {
        double larvae = b[i] * x->A[i] * exp(-C_EL * x->L[i] - C_EA * x->A[i]);
        x->A[i] = x->P[i] * exp(-c_pa[i] * x->A[i]) + (1 - MU_A) * x->A[i];
        x->P[i] = (1 - MU_L) * x->L[i];
        x->L[i] = larvae;
    }
}

static inline void tangent_step(Stages *x, Stages *v, const double *c_pa, const double *b) {
    EACH_CELL {
        double eggs = b[i] * exp(-C_EL * x->L[i] - C_EA * x->A[i]), larvae = eggs * x->A[i];
        double spared = exp(-c_pa[i] * x->A[i]);
        double moved = eggs * v->A[i] - larvae * (C_EL * v->L[i] + C_EA * v->A[i]);
        v->A[i] = spared * (v->P[i] - x->P[i] * c_pa[i] * v->A[i]) + (1 - MU_A) * v->A[i];
        v->P[i] = (1 - MU_L) * v->L[i];
        v->L[i] = moved;
        x->A[i] = x->P[i] * spared + (1 - MU_A) * x->A[i];
        x->P[i] = (1 - MU_L) * x->L[i];
        x->L[i] = larvae;
    }
}

static inline void renormalise(Stages *v, double *total) {
    EACH_CELL {
        double size = fabs(v->L[i]) + fabs(v->P[i]) + fabs(v->A[i]), inverse = 1 / size;
        total[i] += log(size);
        v->L[i] *= inverse; v->P[i] *= inverse; v->A[i] *= inverse;
    }
}

static inline void settle(Stages *x, const double *c_pa, const double *b, int transient) {
    fill(x, 250, 5, 100);
    for (int t = 0; t < transient; t++) step(x, c_pa, b);
}

void lyapunov(long cells, int transient, int duration, double *c_pa, double *b, double *out) {
#pragma omp parallel for
    for (long first = 0; first < cells; first += BLOCK) {
        Stages x, v;
        double total[BLOCK] = {0};
        settle(&x, c_pa + first, b + first, transient);
        fill(&v, 0.3, 0.4, 0.3);
        for (int t = 1; t <= duration; t++) {
            tangent_step(&x, &v, c_pa + first, b + first);
            if (t % 8 == 0 || t == duration) renormalise(&v, total);
        }
        EACH_CELL out[first + i] = total[i] / duration;
    }
}

/* The adults at each of duration + 1 times. */
void orbit(long cells, int transient, int duration, double *c_pa, double *b, double *out) {
#pragma omp parallel for
    for (long first = 0; first < cells; first += BLOCK) {
        Stages x;
        settle(&x, c_pa + first, b + first, transient);
        for (int t = 0; t <= duration; t++) {
            for (int i = 0; i < BLOCK; i++) out[(first + i) * (duration + 1) + t] = x.A[i];
            step(&x, c_pa + first, b + first);
        }
    }
}

/* What a regime map needs: the exponent, each stage's range and mean, and the first return within
   a quarter of the duration. Eleven numbers a cell. */
void regimes(long cells, int transient, int duration, double *c_pa, double *b, double *out) {
#pragma omp parallel for
    for (long first = 0; first < cells; first += BLOCK) {
        Stages x, v, low, high, sum;
        double total[BLOCK] = {0}, period[BLOCK] = {0};
        settle(&x, c_pa + first, b + first, transient);
        fill(&v, 0.3, 0.4, 0.3); fill(&low, 1e300, 1e300, 1e300); fill(&high, 0, 0, 0); fill(&sum, 0, 0, 0);
        for (int t = 1; t <= duration; t++) {
            tangent_step(&x, &v, c_pa + first, b + first);
            if (t % 8 == 0 || t == duration) renormalise(&v, total);
#define TALLY(S) low.S[i] = fmin(low.S[i], x.S[i]); high.S[i] = fmax(high.S[i], x.S[i]); sum.S[i] += x.S[i];
            EACH_CELL { TALLY(L) TALLY(P) TALLY(A) }
        }
        Stages then = x;
        for (int lag = 1; lag <= duration / 4; lag++) {
            step(&x, c_pa + first, b + first);
            EACH_CELL {
                double miss = fabs(x.L[i] - then.L[i]) + fabs(x.P[i] - then.P[i]) + fabs(x.A[i] - then.A[i]);
                int back = period[i] == 0 && miss < 1e-6 * (then.L[i] + then.P[i] + then.A[i]);
                period[i] = back ? lag : period[i];
            }
        }
        for (int i = 0; i < BLOCK; i++) {
            double row[] = {total[i] / duration, period[i], low.L[i], low.P[i], low.A[i], high.L[i], high.P[i],
                            high.A[i], sum.L[i] / duration, sum.P[i] / duration, sum.A[i] / duration};
            for (int k = 0; k < 11; k++) out[(first + i) * 11 + k] = row[k];
        }
    }
}
