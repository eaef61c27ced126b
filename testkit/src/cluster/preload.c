/* Gives a process a wrong wall clock, and syncs that are slow or fail.
 *
 * It is loaded with LD_PRELOAD, and stands in front of libc. The test changes the faults by writing
 * to the file that TESTKIT_FAULTS names, which is mapped here. preload.rs is the other side. */

#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum { NANOS_PER_MILLI = 1000000, NANOS_PER_SECOND = 1000000000, POLL_NANOS = 2000000 };

struct faults {
    _Atomic int64_t clock_offset_millis;
    /* A negative delay makes syncs fail. */
    _Atomic int64_t sync_delay_nanos;
    _Atomic int64_t faulty_syncs;
};

static int read_kernel_clock(clockid_t id, struct timespec *now) {
    return (int)syscall(SYS_clock_gettime, id, now);
}

/* These first values serve any call that comes before `attach` has run. */
static struct faults no_faults;
static struct faults *faults = &no_faults;
static int (*read_clock)(clockid_t, struct timespec *) = read_kernel_clock;

__attribute__((constructor)) static void attach(void) {
    const char *path = getenv("TESTKIT_FAULTS");
    int file = path ? open(path, O_RDWR) : -1;
    faults = mmap(NULL, sizeof *faults, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    if (faults == MAP_FAILED) {
        perror("cannot map the file that TESTKIT_FAULTS names");
        abort();
    }
    close(file);
    /* libc's version needs no system call. */
    read_clock = dlsym(RTLD_NEXT, "clock_gettime");
}

static int64_t to_nanos(const struct timespec *time) {
    return (int64_t)time->tv_sec * NANOS_PER_SECOND + time->tv_nsec;
}

int clock_gettime(clockid_t id, struct timespec *now) {
    int result = read_clock(id, now);
    if (result == 0 && (id == CLOCK_REALTIME || id == CLOCK_REALTIME_COARSE)) {
        int64_t nanos = to_nanos(now) + faults->clock_offset_millis * NANOS_PER_MILLI;
        now->tv_sec = nanos / NANOS_PER_SECOND;
        now->tv_nsec = nanos % NANOS_PER_SECOND;
    }
    return result;
}

static int64_t monotonic_nanos(void) {
    struct timespec now;
    read_clock(CLOCK_MONOTONIC, &now);
    return to_nanos(&now);
}

/* The delay is read again and again, so that the test can end a wait, or make it fail. */
static int sync_with_faults(long call, int file) {
    int64_t began = monotonic_nanos();
    int64_t delay = faults->sync_delay_nanos;
    if (delay != 0) {
        faults->faulty_syncs++;
    }
    while (monotonic_nanos() - began < delay) {
        nanosleep(&(struct timespec){.tv_nsec = POLL_NANOS}, NULL);
        delay = faults->sync_delay_nanos;
    }
    if (delay < 0) {
        errno = EIO;
        return -1;
    }
    return (int)syscall(call, file);
}

int fsync(int file) {
    return sync_with_faults(SYS_fsync, file);
}

int fdatasync(int file) {
    return sync_with_faults(SYS_fdatasync, file);
}
