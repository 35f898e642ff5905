/* A model with memory goes in ticks of one length, and reads the inputs at the end of each. So a
 * tick is taken for good only once time has passed its end. */
static void ${name}_go_on(${name}_t *m, const double *inputs, const double *rates, double dt) {
    const double tick = ${step};
    while (m->ticks + 1 < (m->time + dt) / tick - ${rounding}) {
        ${name}_take_step(m, m->state, inputs, rates, m->ticks++ * tick - m->time, tick);
        for (int i = 0; i < ${modes}; i++) m->past[0][i] = m->past[1][i], m->past[1][i] = m->a[i];
        ${name}_observe(m->work, m->state, m->a);
    }
}

/* Later ticks are taken on trial. A quintic through six gives the coefficients between two. */
static void ${name}_look(${name}_t *m, const double *inputs, double *a) {
    double at = m->time / ${step} - m->ticks, trial[${states}], node[${modes}];
    const int kept = (int)fmin(m->ticks, 2), on_a_tick = fabs(at - floor(at + 0.5)) < 1e-9;
    if (on_a_tick) at = floor(at + 0.5);
    for (int i = 0; i < ${states}; i++) trial[i] = m->state[i];
    for (int i = 0; i < ${modes}; i++) a[i] = 0;
    for (int n = -kept; n <= (on_a_tick ? at : 5 - kept); n++) {
        double weight = 1;
        for (int other = -kept; other <= 5 - kept; other++)
            if (other != n) weight *= (at - other) / (n - other);
        if (n > 0) {
            ${name}_take_step(m, trial, inputs, 0, 0, ${step});
            ${name}_observe(m->work, trial, node);
        }
        for (int i = 0; i < ${modes}; i++)
            a[i] += weight * (n > 0 ? node[i] : n ? m->past[2 + n][i] : m->a[i]);
    }
}
