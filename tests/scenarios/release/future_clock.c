// Preloaded into a process, puts its wall clock 100 years ahead.
// libfaketime would do the same, but the binary crashes when that is preloaded.

#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec *time) {
    int result = syscall(SYS_clock_gettime, clock, time);
    if (result == 0 && clock == CLOCK_REALTIME) {
        time->tv_sec += 100L * 365 * 24 * 3600;
    }
    return result;
}
