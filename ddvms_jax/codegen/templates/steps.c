/* In equal steps, none longer than those that the model was fitted with. */
static void ${name}_go_on(${name}_t *m, const double *inputs, const double *rates, double dt) {
    const long count = (long)fmax(ceil(dt / ${step} - ${rounding}), 1);
    for (long n = 0; n < count; n++) ${name}_take_step(m, m->state, inputs, rates, n * dt / count, dt / count);
    ${name}_observe(m->work, m->state, m->a);
}

static void ${name}_look(${name}_t *m, const double *inputs, double *a) {
    (void)inputs;
    for (int i = 0; i < ${modes}; i++) a[i] = m->a[i];
}
