/* MPICH polls UCX without rest, so with more ranks than cores each message waits for a time slice.
 * Preloaded, this gives the core away whenever a poll has found nothing. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <sched.h>

unsigned ucp_worker_progress(void *worker) {
    static unsigned (*poll)(void *);
    if (!poll) poll = dlsym(dlopen("libucp.so.0", RTLD_LAZY), "ucp_worker_progress");
    unsigned events = poll(worker);
    if (!events) sched_yield();
    return events;
}
