/* The model as a co-simulation slave of FMI 2.0. Value references count the inputs, then the
 * parameters, then the outputs.
 *
 * As the standard asks of source code, the functions' names start with ${name}_, so that several
 * FMUs can be linked together. For a shared library, define FMI2_OVERRIDE_FUNCTION_PREFIX. */
#include <stddef.h>
#include <string.h>

#if !defined(FMI2_FUNCTION_PREFIX) && !defined(FMI2_OVERRIDE_FUNCTION_PREFIX)
#define FMI2_FUNCTION_PREFIX ${name}_
#endif

#ifdef FMI2_FUNCTION_PREFIX
#define JOIN(a, b) a##b
#define EXPANDED(a, b) JOIN(a, b)
#define PREFIXED(name) EXPANDED(FMI2_FUNCTION_PREFIX, name)
/* The model's own names follow the prefix too, since two models may be called the same. */
#define ${name}_input_names PREFIXED(fmu_input_names)
#define ${name}_parameter_names PREFIXED(fmu_parameter_names)
#define ${name}_output_names PREFIXED(fmu_output_names)
#define ${name}_default_inputs PREFIXED(fmu_default_inputs)
#define ${name}_default_parameters PREFIXED(fmu_default_parameters)
#define ${name}_init PREFIXED(fmu_init)
#define ${name}_step PREFIXED(fmu_step)
#define ${name}_ramp PREFIXED(fmu_ramp)
#define ${name}_outputs PREFIXED(fmu_outputs)
#endif
#include "model.h"

/* A simulator that compiles this brings the standard's header, and names the functions by it. */
#ifdef __has_include
#if __has_include("fmi2Functions.h")
#include "fmi2Functions.h"
#define FMI(type, function) type fmi2##function
#endif
#endif

#ifndef FMI
#if defined(FMI2_FUNCTION_PREFIX)
#define FMI(type, function) type PREFIXED(fmi2##function)
#elif defined(_WIN32)
#define FMI(type, function) __declspec(dllexport) type fmi2##function
#else
#define FMI(type, function) __attribute__((visibility("default"))) type fmi2##function
#endif
typedef enum { fmi2OK, fmi2Warning, fmi2Discard, fmi2Error } fmi2Status;
typedef enum { fmi2ModelExchange, fmi2CoSimulation } fmi2Type;
typedef int fmi2StatusKind;
typedef struct {
    void (*logger)(void *, const char *, fmi2Status, const char *, const char *, ...);
    void *(*allocateMemory)(size_t, size_t);
    void (*freeMemory)(void *);
    void (*stepFinished)(void *, fmi2Status);
    void *componentEnvironment;
} fmi2CallbackFunctions;
#endif

enum { INPUTS = ${name}_INPUTS, SETTABLE = INPUTS + ${name}_PARAMETERS };
enum { VARIABLES = SETTABLE + ${name}_OUTPUTS };

/* For each output, the inputs that modelDescription.xml says it depends on. */
static const char direct[][INPUTS + 1] = {
    ${direct}};

typedef struct {
    ${name}_t model;
    double values[VARIABLES], rates[INPUTS + 1];
    double reached[INPUTS + 1]; /* the inputs at the end of the last step */
    int running;
} State;

typedef struct {
    State state;
    fmi2CallbackFunctions host;
    char name[256];
} Slave;

static State *state_of(void *slave) { return &((Slave *)slave)->state; }

static fmi2Status fail(Slave *s, const char *message) {
    if (s->host.logger)
        s->host.logger(s->host.componentEnvironment, s->name, fmi2Error, "logStatusError", "%s", message);
    return fmi2Error;
}

static fmi2Status reset(State *s) {
    memset(s, 0, sizeof *s);
    for (int i = 0; i < INPUTS; i++) s->values[i] = ${name}_default_inputs[i];
    for (int i = INPUTS; i < SETTABLE; i++) s->values[i] = ${name}_default_parameters[i - INPUTS];
    return fmi2OK;
}

static void follow_start_values(State *s) {
    if (s->running) return;
    ${name}_init(&s->model, s->values + INPUTS, s->values);
    for (int i = 0; i < INPUTS; i++) s->reached[i] = s->values[i];
}

FMI(const char *, GetTypesPlatform)(void) { return "default"; }
FMI(const char *, GetVersion)(void) { return "2.0"; }

FMI(void *, Instantiate)(const char *name, fmi2Type type, const char *guid, const char *resources,
                         const fmi2CallbackFunctions *host, int visible, int logging) {
    if (type != fmi2CoSimulation || !guid || strcmp(guid, "${guid}")) return NULL;
    Slave *s = host && host->allocateMemory ? host->allocateMemory(1, sizeof *s) : NULL;
    if (!s) return NULL;
    memcpy(&s->host, host, sizeof *host);
    strncpy(s->name, name ? name : "", sizeof s->name - 1);
    reset(&s->state);
    return s;
}

FMI(void, FreeInstance)(void *c) {
    Slave *s = c;
    if (s && s->host.freeMemory) s->host.freeMemory(s);
}

FMI(fmi2Status, Reset)(void *c) { return reset(state_of(c)); }

FMI(fmi2Status, ExitInitializationMode)(void *c) {
    follow_start_values(state_of(c));
    state_of(c)->running = 1;
    return fmi2OK;
}

/* FMI 2.0 allows no reading between the setting of an input and the next step. For a master that
 * reads all the same, an output follows exactly the inputs that it is said to depend on. */
FMI(fmi2Status, GetReal)(void *c, const unsigned *which, size_t count, double *values) {
    State *s = state_of(c);
    double inputs[INPUTS + 1] = {0};
    int computed = 0;
    follow_start_values(s);
    for (size_t i = 0; i < count; i++) {
        if (which[i] >= VARIABLES) return fail(c, "There is no such variable.");
        if ((int)which[i] >= SETTABLE) {
            for (int j = 0; j < INPUTS; j++) {
                const double input = direct[which[i] - SETTABLE][j] ? s->values[j] : s->reached[j];
                if (input != inputs[j]) inputs[j] = input, computed = 0;
            }
            if (!computed) ${name}_outputs(&s->model, inputs, s->values + SETTABLE);
            computed = 1;
        }
        values[i] = s->values[which[i]];
    }
    return fmi2OK;
}

FMI(fmi2Status, SetReal)(void *c, const unsigned *which, size_t count, const double *values) {
    State *s = state_of(c);
    for (size_t i = 0; i < count; i++) {
        if ((long long)which[i] >= (s->running ? INPUTS : SETTABLE))
            return fail(c, "Only inputs can be set, and parameters before the start.");
        s->values[which[i]] = values[i];
    }
    return fmi2OK;
}

FMI(fmi2Status, SetRealInputDerivatives)(void *c, const unsigned *which, size_t count,
                                         const int *orders, const double *values) {
    for (size_t i = 0; i < count; i++) {
        if ((long long)which[i] >= INPUTS) return fail(c, "There is no such input.");
        if (orders[i] == 1) state_of(c)->rates[which[i]] = values[i];
    }
    return fmi2OK;
}

FMI(fmi2Status, DoStep)(void *c, double time, double dt, int final) {
    State *s = state_of(c);
    if (!s->running) return fail(c, "The model has not been initialised.");
    const int status = ${name}_ramp(&s->model, s->values, s->rates, dt);
    if (status) return fail(c, status == 1 ? "The step is negative or too long." : "It blew up.");
    for (int i = 0; i < INPUTS; i++) s->reached[i] = s->values[i] += dt * s->rates[i];
    return fmi2OK;
}

FMI(fmi2Status, GetFMUstate)(void *c, void **saved) {
    if (!*saved) *saved = ((Slave *)c)->host.allocateMemory(1, sizeof(State));
    if (!*saved) return fail(c, "Out of memory.");
    memcpy(*saved, state_of(c), sizeof(State));
    return fmi2OK;
}

FMI(fmi2Status, SetFMUstate)(void *c, void *saved) {
    memcpy(state_of(c), saved, sizeof(State));
    return fmi2OK;
}

FMI(fmi2Status, FreeFMUstate)(void *c, void **saved) {
    if (saved && *saved) ((Slave *)c)->host.freeMemory(*saved), *saved = NULL;
    return fmi2OK;
}

#define IGNORED { return fmi2OK; }
FMI(fmi2Status, SetDebugLogging)(void *c, int on, size_t count, const char *const *kinds) IGNORED
FMI(fmi2Status, SetupExperiment)(void *c, int a, double b, double start, int d, double stop) IGNORED
FMI(fmi2Status, EnterInitializationMode)(void *c) IGNORED
FMI(fmi2Status, Terminate)(void *c) IGNORED

#define NONE_OF(function, type) \
    FMI(fmi2Status, function)(void *c, const unsigned *which, size_t count, type *values) { \
        return count ? fail(c, "All variables are real.") : fmi2OK; \
    }
NONE_OF(GetInteger, int) NONE_OF(GetBoolean, int) NONE_OF(GetString, const char *)
NONE_OF(SetInteger, const int) NONE_OF(SetBoolean, const int) NONE_OF(SetString, const char *const)

#define NO_STATUS(function, type) \
    FMI(fmi2Status, function)(void *c, fmi2StatusKind kind, type *value) { return fmi2Discard; }
NO_STATUS(GetStatus, fmi2Status) NO_STATUS(GetRealStatus, double) NO_STATUS(GetIntegerStatus, int)
NO_STATUS(GetBooleanStatus, int) NO_STATUS(GetStringStatus, const char *)

#define NOT_OFFERED { return fail(c, "This function is not offered."); }
FMI(fmi2Status, CancelStep)(void *c) NOT_OFFERED
FMI(fmi2Status, SerializedFMUstateSize)(void *c, void *saved, size_t *size) NOT_OFFERED
FMI(fmi2Status, SerializeFMUstate)(void *c, void *saved, char *bytes, size_t size) NOT_OFFERED
FMI(fmi2Status, DeSerializeFMUstate)(void *c, const char *bytes, size_t size, void **saved) NOT_OFFERED
FMI(fmi2Status, GetRealOutputDerivatives)(void *c, const unsigned *which, size_t count,
                                          const int *orders, double *values) NOT_OFFERED
FMI(fmi2Status, GetDirectionalDerivative)(void *c, const unsigned *of, size_t rows, const unsigned *by,
                                          size_t columns, const double *change, double *values) NOT_OFFERED
