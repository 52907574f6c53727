/* EPANET's fastest way through many designs: in memory, with no reports, and with each solve
   started from the last. epanet_loop.py compiles and calls this. */

/* From EPANET's toolkit, declared here so that its header is not needed. */
enum { DIAMETER = 0, VELOCITY = 9, HEAD = 10 };
enum { KEEP_FLOWS_AND_SAVE_NOTHING = 0 };
int EN_initH(void *project, int flag);
int EN_runH(void *project, long *time);
int EN_nextH(void *project, long *step);
int EN_setlinkvalue(void *project, int link, int property, double value);
int EN_getlinkvalue(void *project, int link, int property, double *value);
int EN_getnodevalue(void *project, int node, int property, double *value);

/* The least by which a junction's head is above its floor (junctions), in the last solve. */
static double surplus_now(void *project, int junctions, const double *floors) {
  double least = 1e300;
  double head;
  for (int junction = 0; junction < junctions; junction++) {
    EN_getnodevalue(project, junction + 1, HEAD, &head); /* EPANET counts from 1 */
    if (head - floors[junction] < least) {
      least = head - floors[junction];
    }
  }
  return least;
}

/* For each design, write to surplus (designs) the smallest surplus at time 0, or with over_time in
   any solve of a run. The diameters are (designs, pipes), and links (pipes) holds EPANET's index of
   each pipe. All values are in the file's units. With read_velocity the velocities are fetched too,
   so that the time includes what a limit on them would cost. */
void smallest_surplus(void *project, int designs, int pipes, int junctions, int read_velocity,
                      int over_time, const int *links, const double *diameters,
                      const double *floors, double *surplus) {
  long time;
  long step = 0;
  double velocity;
  for (int design = 0; design < designs; design++) {
    for (int pipe = 0; pipe < pipes; pipe++) {
      EN_setlinkvalue(project, links[pipe], DIAMETER, *diameters++);
    }
    EN_initH(project, KEEP_FLOWS_AND_SAVE_NOTHING);
    surplus[design] = 1e300;
    do {
      EN_runH(project, &time);
      double now = surplus_now(project, junctions, floors);
      if (now < surplus[design]) {
        surplus[design] = now;
      }
      for (int pipe = 0; read_velocity && pipe < pipes; pipe++) {
        EN_getlinkvalue(project, links[pipe], VELOCITY, &velocity);
      }
      if (over_time) {
        EN_nextH(project, &step);
      }
    } while (step > 0);
  }
}
