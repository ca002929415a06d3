/* Two tanks in series as an FMU, for FMI 2 or 3 (-DFMI=2), with both interfaces.
 *
 * Its co-simulation takes one Euler step a call with -DEULER, and else many of Runge and Kutta's. It keeps its state in
 * globals, as many exported FMUs do. The value references are those of fmus.py.
 */
#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <string.h>

enum { TIME, H1, DH1, H2, DH2, PUMP, LEAK, K, BURST, DUMP, FLUSH, END, T, BYPASS, DUMPS, LEVELS, ABOVE, COUNT };
enum { OK, WARNING, DISCARD, ERROR };
static double v[COUNT];
static bool is_flushed;
static void complain(const char *message);

static void reset(void) {
    memset(v, 0, sizeof v);
    v[H1] = v[H2] = 1, v[PUMP] = v[K] = 0.5;
    v[BURST] = v[DUMP] = v[FLUSH] = v[END] = 1e9;
    is_flushed = false;
}

static void rates(const double *h, double *rate) {
    rate[0] = v[PUMP] - v[LEAK] - v[K] * sqrt(h[0]);
    rate[1] = v[K] * sqrt(h[0]) - (1 + v[BYPASS]) * v[K] * sqrt(h[1]);
}

static void compute(void) {
    double h[2] = {v[H1], v[H2]}, rate[2];
    rates(h, rate);
    v[DH1] = rate[0], v[DH2] = rate[1], v[T] = 293.15 + 10 * v[H1], v[ABOVE] = v[H1] - v[DUMP];
}

/* A siphon halves the first tank at the level DUMP, and the second is halved once, at the time FLUSH. */
static void take_events(void) {
    if (v[H1] > v[DUMP]) v[H1] /= 2, v[DUMPS] += 1;
    if (!is_flushed && v[TIME] >= v[FLUSH]) v[H2] /= 2, is_flushed = true;
}

static int check(void) {
    if (!(v[H1] > v[BURST])) return OK;
    complain("the tank has burst");
    return ERROR;
}

static void runge_kutta(double *h, double length) {
    const double share[4] = {0, 0.5, 0.5, 1}, weight[4] = {1, 2, 2, 1};
    double rate[2] = {0, 0}, sum[2] = {0, 0};
    for (int stage = 0; stage < 4; stage++) {
        double at[2] = {h[0] + share[stage] * length * rate[0], h[1] + share[stage] * length * rate[1]};
        rates(at, rate);
        for (int i = 0; i < 2; i++) sum[i] += weight[stage] * rate[i];
    }
    for (int i = 0; i < 2; i++) h[i] += length * sum[i] / 6;
}

static int step(double time, double length) {
    double h[2] = {v[H1], v[H2]};
    if (fabs(time - v[TIME]) > 1e-9) return complain("the steps do not join"), ERROR;
#ifdef EULER
    compute();
    h[0] += length * v[DH1], h[1] += length * v[DH2];
#else
    for (int n = 0; n < 100; n++) runge_kutta(h, length / 100);
#endif
    v[H1] = h[0], v[H2] = h[1], v[TIME] = time + length;
    take_events();
    return check();
}

static int get(const unsigned *references, size_t count, double *values) {
    compute();
    for (size_t i = 0; i < count; i++) {
        if (references[i] == LEVELS) *values++ = v[H1], *values++ = v[H2];
        else *values++ = v[references[i]];
    }
    return OK;
}

#define COPY(to, from) { for (size_t i = 0; i < count; i++) to = from; return OK; }
#define JOIN(version, name) fmi##version##name
#define NAMED(version, name) JOIN(version, name)
#define API(name) int NAMED(FMI, name)

API(SetTime)(void *c, double time) { return v[TIME] = time, OK; }
API(SetContinuousStates)(void *c, const double *x, size_t n) { return v[H1] = x[0], v[H2] = x[1], OK; }
API(GetContinuousStates)(void *c, double *x, size_t n) { return x[0] = v[H1], x[1] = v[H2], OK; }
API(GetNominalsOfContinuousStates)(void *c, double *x, size_t n) { return x[0] = x[1] = 1, OK; }
API(GetEventIndicators)(void *c, double *z, size_t n) { return compute(), z[0] = v[ABOVE], OK; }
static int derivatives(double *rate) { return compute(), rate[0] = v[DH1], rate[1] = v[DH2], check(); }

#if FMI == 2
static void (*logger)(void *, const char *, int, const char *, const char *, ...);
static void complain(const char *message) { logger(NULL, "tanks", ERROR, "error", "At %g s, %s.", v[TIME], message); }
typedef struct { int more, terminate, nominals, values, has_next; double next; } EventInfo;

void *fmi2Instantiate(char *name, int type, char *guid, char *resources, void **callbacks, int visible, int logs) {
    return reset(), logger = callbacks[0], v;
}
API(SetupExperiment)(void *c, int has_tolerance, double tolerance, double start, int ends, double end) {
    return v[TIME] = start, OK;
}
API(GetReal)(void *c, const unsigned *r, size_t count, double *values) { return get(r, count, values); }
API(SetReal)(void *c, const unsigned *r, size_t count, const double *values) COPY(v[r[i]], values[i])
API(GetInteger)(void *c, const unsigned *r, size_t count, int *values) COPY(values[i], v[r[i]])
API(SetBoolean)(void *c, const unsigned *r, size_t count, const int *values) COPY(v[r[i]], values[i])
API(GetDerivatives)(void *c, double *rate, size_t n) { return derivatives(rate); }
API(CompletedIntegratorStep)(void *c, int last, int *event, int *end) { return *event = 0, *end = v[TIME] > v[END], OK; }
API(NewDiscreteStates)(void *c, EventInfo *info) {
    return take_events(), *info = (EventInfo){0, 0, 0, 1, !is_flushed, v[FLUSH]}, OK;
}
API(DoStep)(void *c, double time, double length, int last) { return v[TIME] >= v[END] ? DISCARD : step(time, length); }
#else
typedef void (*Logger)(void *, int, const char *, const char *);
static Logger logger;
static void complain(const char *message) { logger(NULL, ERROR, "error", message); }

void *fmi3InstantiateModelExchange(char *name, char *token, char *path, bool visible, bool logs, void *e, Logger log) {
    return reset(), logger = log, v;
}
void *fmi3InstantiateCoSimulation(char *name, char *token, char *path, bool visible, bool logs, bool events,
                                  bool early, void *required, size_t count, void *e, Logger log, void *update) {
    return reset(), logger = log, v;
}
API(EnterInitializationMode)(void *c, bool has_tolerance, double tolerance, double start, bool ends, double end) {
    return v[TIME] = start, OK;
}
API(GetFloat64)(void *c, const unsigned *r, size_t count, double *values, size_t n) { return get(r, count, values); }
API(SetFloat64)(void *c, const unsigned *r, size_t count, const double *values, size_t n) COPY(v[r[i]], values[i])
API(GetInt32)(void *c, const unsigned *r, size_t count, int *values, size_t n) COPY(values[i], v[r[i]])
API(SetBoolean)(void *c, const unsigned *r, size_t count, const bool *values, size_t n) COPY(v[r[i]], values[i])
API(GetContinuousStateDerivatives)(void *c, double *rate, size_t n) { return derivatives(rate); }
API(CompletedIntegratorStep)(void *c, bool last, bool *event, bool *end) {
    return *event = false, *end = v[TIME] > v[END], OK;
}
API(UpdateDiscreteStates)(void *c, bool *more, bool *end, bool *nominals, bool *values, bool *has_next, double *next) {
    take_events();
    return *more = *end = *nominals = false, *values = true, *has_next = !is_flushed, *next = v[FLUSH], OK;
}
API(DoStep)(void *c, double time, double length, bool last, bool *event, bool *end, bool *early, double *reached) {
    int status = step(time, length);
    return *event = *early = false, *end = v[TIME] > v[END], *reached = v[TIME], status;
}
#endif
