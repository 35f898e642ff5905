/* A reduced order model, written by ddvms-jax ${version}.
 *
 * It is C99, needs only math.h, and allocates nothing. Include this file, or compile it by itself
 * and include it elsewhere with DDVMS_HEADER_ONLY defined. All its names start with ${name}_.
 *
 *     static ${name}_t m;
 *     ${name}_init(&m, parameters, inputs);
 *     while (${name}_step(&m, inputs, dt) == 0) ${name}_outputs(&m, inputs, outputs);
 *
 * A null pointer for the parameters or the inputs stands for their defaults.
 */
#ifndef ${name}_DECLARED
#define ${name}_DECLARED
#ifdef __cplusplus
extern "C" {
#endif

enum { ${name}_INPUTS = ${inputs}, ${name}_PARAMETERS = ${parameters}, ${name}_OUTPUTS = ${outputs} };

/* Arrays that could be empty have one spare entry. */
typedef struct {
    double time; /* since init */
    double parameters[${parameters} + 1];
    double state[${states}];
    double a[${modes}]; /* the coefficients of the modes, in that state */
    double ticks, past[2][${modes}]; /* for a model with memory */
    double work[${work}];
} ${name}_t;

/* Each list of names ends with a null pointer. */
extern const char *const ${name}_input_names[];
extern const char *const ${name}_parameter_names[];
extern const char *const ${name}_output_names[];
extern const double ${name}_default_inputs[], ${name}_default_parameters[];

void ${name}_init(${name}_t *m, const double *parameters, const double *inputs);
/* Goes on by any time dt, with the inputs held. Returns 0, or 1 for a dt that is negative or would
 * take over a billion steps, or 2 if the model has blown up. */
int ${name}_step(${name}_t *m, const double *inputs, double dt);
/* The same, with inputs that change at these rates. */
int ${name}_ramp(${name}_t *m, const double *inputs, const double *rates, double dt);
/* At the present time, given the inputs there. */
void ${name}_outputs(${name}_t *m, const double *inputs, double *outputs);

#ifdef __cplusplus
}
#endif
#endif

#ifndef DDVMS_HEADER_ONLY
#include <math.h>

const char *const ${name}_input_names[] = {${input_names}};
const char *const ${name}_parameter_names[] = {${parameter_names}};
const char *const ${name}_output_names[] = {${output_names}};
const double ${name}_default_inputs[] = {${input_defaults}};
const double ${name}_default_parameters[] = {${parameter_defaults}};

${functions}
/* One step of a state, which starts this long after the time of the inputs. */
static void ${name}_take_step(${name}_t *m, double *state, const double *inputs, const double *rates,
                              double since, double dt) {
    double samples[3 * ${inputs} + 1] = {0};
    for (int at = 0; at < 3; at++)
        for (int i = 0; i < ${inputs}; i++)
            samples[at * ${inputs} + i] = inputs[i] + (rates ? rates[i] * (since + at * dt / 2) : 0);
    ${name}_advance(m->work, state, m->parameters, samples, &dt, state);
}

${stepping}
void ${name}_init(${name}_t *m, const double *parameters, const double *inputs) {
    if (!parameters) parameters = ${name}_default_parameters;
    for (int i = 0; i < ${parameters}; i++) m->parameters[i] = parameters[i];
    m->time = m->ticks = 0;
    ${name}_start(m->work, m->parameters, inputs ? inputs : ${name}_default_inputs, m->state);
    ${name}_observe(m->work, m->state, m->a);
    for (int i = 0; i < ${modes}; i++) m->past[0][i] = m->past[1][i] = m->a[i];
}

int ${name}_ramp(${name}_t *m, const double *inputs, const double *rates, double dt) {
    if (!(dt >= 0 && dt < 1e9 * ${step})) return 1;
    if (dt > 0) ${name}_go_on(m, inputs ? inputs : ${name}_default_inputs, rates, dt);
    m->time += dt;
    for (int i = 0; i < ${modes}; i++)
        if (!(fabs(m->a[i]) <= ${limit})) return 2;
    return 0;
}

int ${name}_step(${name}_t *m, const double *inputs, double dt) {
    return ${name}_ramp(m, inputs, 0, dt);
}

void ${name}_outputs(${name}_t *m, const double *inputs, double *outputs) {
    double a[${modes}];
    if (!inputs) inputs = ${name}_default_inputs;
    ${name}_look(m, inputs, a);
    ${name}_measure(m->work, a, m->parameters, inputs, outputs);
}
#endif
