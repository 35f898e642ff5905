/* The model as a co-simulation slave of FMI 2.0. The standard's types are spelled out, so that no
 * header is needed. A status is 0 for fmi2OK, and 3 for fmi2Error. Value references count the
 * inputs, then the parameters, then the outputs. */
#include <stddef.h>
#include <string.h>

#include "model.h"

#define JOIN(a, b) a##b
#define PREFIXED(a, b) JOIN(a, b)
#if defined(FMI2_FUNCTION_PREFIX)
#define FMI(type, function) type PREFIXED(FMI2_FUNCTION_PREFIX, fmi2##function)
#elif defined(_WIN32)
#define FMI(type, function) __declspec(dllexport) type fmi2##function
#else
#define FMI(type, function) __attribute__((visibility("default"))) type fmi2##function
#endif

enum { OK = 0, FAILED = 3, SETTABLE = ${name}_INPUTS + ${name}_PARAMETERS };
enum { VARIABLES = SETTABLE + ${name}_OUTPUTS };

typedef struct {
    void (*log)(void *, const char *, int, const char *, const char *, ...);
    void *(*allocate)(size_t, size_t);
    void (*release)(void *);
    void (*step_finished)(void *, int);
    void *environment;
} Callbacks;

typedef struct {
    ${name}_t model;
    double values[VARIABLES], rates[${name}_INPUTS + 1];
    int running;
} State;

typedef struct {
    State state;
    Callbacks host;
    char name[256];
} Slave;

static int fail(Slave *s, const char *message) {
    if (s->host.log) s->host.log(s->host.environment, s->name, FAILED, "error", "%s", message);
    return FAILED;
}

static int reset(State *s) {
    memset(s, 0, sizeof *s);
    for (int i = 0; i < ${name}_INPUTS; i++) s->values[i] = ${name}_default_inputs[i];
    for (int i = 0; i < ${name}_PARAMETERS; i++)
        s->values[${name}_INPUTS + i] = ${name}_default_parameters[i];
    return OK;
}

static void follow_start_values(State *s) {
    if (!s->running) ${name}_init(&s->model, s->values + ${name}_INPUTS, s->values);
}

FMI(const char *, GetTypesPlatform)(void) { return "default"; }
FMI(const char *, GetVersion)(void) { return "2.0"; }

FMI(void *, Instantiate)(const char *name, int type, const char *guid, const char *resources,
                         const Callbacks *host, int visible, int logging) {
    if (type != 1 || !guid || strcmp(guid, "${guid}") || !host || !host->allocate) return NULL;
    Slave *s = host->allocate(1, sizeof *s);
    if (!s) return NULL;
    s->host = *host;
    strncpy(s->name, name ? name : "", sizeof s->name - 1);
    reset(&s->state);
    return s;
}

FMI(void, FreeInstance)(Slave *s) {
    if (s && s->host.release) s->host.release(s);
}

FMI(int, Reset)(Slave *s) { return reset(&s->state); }

FMI(int, ExitInitializationMode)(Slave *s) {
    follow_start_values(&s->state);
    s->state.running = 1;
    return OK;
}

FMI(int, GetReal)(Slave *s, const unsigned *which, size_t count, double *values) {
    follow_start_values(&s->state);
    ${name}_outputs(&s->state.model, s->state.values, s->state.values + SETTABLE);
    for (size_t i = 0; i < count; i++) {
        if (which[i] >= VARIABLES) return fail(s, "There is no such variable.");
        values[i] = s->state.values[which[i]];
    }
    return OK;
}

FMI(int, SetReal)(Slave *s, const unsigned *which, size_t count, const double *values) {
    for (size_t i = 0; i < count; i++) {
        if ((long long)which[i] >= (s->state.running ? (int)${name}_INPUTS : (int)SETTABLE))
            return fail(s, "Only inputs can be set, and parameters before the start.");
        s->state.values[which[i]] = values[i];
    }
    return OK;
}

FMI(int, SetRealInputDerivatives)(Slave *s, const unsigned *which, size_t count, const int *orders,
                                  const double *values) {
    for (size_t i = 0; i < count; i++) {
        if ((long long)which[i] >= ${name}_INPUTS) return fail(s, "There is no such input.");
        if (orders[i] == 1) s->state.rates[which[i]] = values[i];
    }
    return OK;
}

FMI(int, DoStep)(Slave *s, double time, double dt, int final) {
    if (!s->state.running) return fail(s, "The model has not been initialised.");
    const int status = ${name}_ramp(&s->state.model, s->state.values, s->state.rates, dt);
    if (status) return fail(s, status == 1 ? "The step is negative or too long." : "It blew up.");
    for (int i = 0; i < ${name}_INPUTS; i++) s->state.values[i] += dt * s->state.rates[i];
    return OK;
}

FMI(int, GetFMUstate)(Slave *s, void **saved) {
    if (!*saved && !(*saved = s->host.allocate(1, sizeof(State)))) return fail(s, "Out of memory.");
    memcpy(*saved, &s->state, sizeof(State));
    return OK;
}

FMI(int, SetFMUstate)(Slave *s, void *saved) {
    memcpy(&s->state, saved, sizeof(State));
    return OK;
}

FMI(int, FreeFMUstate)(Slave *s, void **saved) {
    if (saved && *saved) s->host.release(*saved), *saved = NULL;
    return OK;
}

FMI(int, SetDebugLogging)(Slave *s, int on, size_t count, const char *const *kinds) { return OK; }
FMI(int, SetupExperiment)(Slave *s, int a, double b, double start, int c, double stop) { return OK; }
FMI(int, EnterInitializationMode)(Slave *s) { return OK; }
FMI(int, Terminate)(Slave *s) { return OK; }

#define NONE_OF(function) \
    FMI(int, function)(Slave *s, const unsigned *which, size_t count, void *values) { \
        return count ? fail(s, "All variables are real.") : OK; \
    }
NONE_OF(GetInteger) NONE_OF(GetBoolean) NONE_OF(GetString)
NONE_OF(SetInteger) NONE_OF(SetBoolean) NONE_OF(SetString)

#define NO_STATUS(function) FMI(int, function)(Slave *s, int kind, void *value) { return 2; }
NO_STATUS(GetStatus) NO_STATUS(GetRealStatus) NO_STATUS(GetIntegerStatus)
NO_STATUS(GetBooleanStatus) NO_STATUS(GetStringStatus)

#define NOT_OFFERED { return fail(s, "This function is not offered."); }
FMI(int, CancelStep)(Slave *s) NOT_OFFERED
FMI(int, SerializedFMUstateSize)(Slave *s, void *saved, size_t *size) NOT_OFFERED
FMI(int, SerializeFMUstate)(Slave *s, void *saved, char *bytes, size_t size) NOT_OFFERED
FMI(int, DeSerializeFMUstate)(Slave *s, const char *bytes, size_t size, void **saved) NOT_OFFERED
FMI(int, GetRealOutputDerivatives)(Slave *s, const unsigned *which, size_t count, const int *orders,
                                   double *values) NOT_OFFERED
FMI(int, GetDirectionalDerivative)(Slave *s, const unsigned *of, size_t rows, const unsigned *by,
                                   size_t columns, const double *change, double *values) NOT_OFFERED
