/* EPANET's fastest way through many designs: in memory, with no reports, and with each solve
   started from the last. epanet_loop.py compiles and calls this. */

/* From EPANET's toolkit, declared here so that its header is not needed. */
enum { DIAMETER = 0, FLOW = 8, VELOCITY = 9, HEAD = 10 };
enum { KEEP_FLOWS_AND_SAVE_NOTHING = 0 };
int EN_initH(void *project, int flag);
int EN_runH(void *project, long *time);
int EN_nextH(void *project, long *step);
int EN_setlinkvalue(void *project, int link, int property, double value);
int EN_getlinkvalue(void *project, int link, int property, double *value);
int EN_getnodevalue(void *project, int node, int property, double *value);
int EN_getlinkvalues(void *project, int property, double *values);
int EN_getnodevalues(void *project, int property, double *values);
int EN_setbasedemand(void *project, int node, int category, double value);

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

/* For each sample, set every pipe's property (samples, pipes) and every demand (samples, demands),
   solve time 0, and read back every head (samples, nodes) and flow (samples, all_links). Each of
   demand_places (demands, 2) is a junction's index and that of one of its categories. */
void every_head_and_flow(void *project, int samples, int property, int pipes, int demands,
                         int nodes, int all_links, const int *links, const int *demand_places,
                         const double *values, const double *base_demands, double *heads,
                         double *flows) {
  long time;
  for (int sample = 0; sample < samples; sample++) {
    for (int pipe = 0; pipe < pipes; pipe++) {
      EN_setlinkvalue(project, links[pipe], property, *values++);
    }
    for (int demand = 0; demand < demands; demand++) {
      const int *place = demand_places + 2 * demand;
      EN_setbasedemand(project, place[0], place[1], *base_demands++);
    }
    EN_initH(project, KEEP_FLOWS_AND_SAVE_NOTHING);
    EN_runH(project, &time);
    EN_getnodevalues(project, HEAD, heads + (long)sample * nodes);
    EN_getlinkvalues(project, FLOW, flows + (long)sample * all_links);
  }
}
