/* EPANET's fastest way through many designs: in memory, no reports, each solve started from the last. */
enum { DIAMETER = 0, VELOCITY = 9, HEAD = 10 };
int EN_initH(void *, int), EN_runH(void *, long *), EN_setlinkvalue(void *, int, int, double);
int EN_getlinkvalue(void *, int, int, double *), EN_getnodevalue(void *, int, int, double *);

/* For each design, the smallest surplus of a junction's head over its floor. */
void smallest_surplus(void *project, int designs, int pipes, int junctions, int read_velocity, const int *links,
                      const double *diameters, const double *floors, double *surplus) {
  long time;
  double value;
  for (int design = 0; design < designs; design++) {
    for (int pipe = 0; pipe < pipes; pipe++) EN_setlinkvalue(project, links[pipe], DIAMETER, *diameters++);
    EN_initH(project, 0);
    EN_runH(project, &time);
    surplus[design] = 1e300;
    for (int junction = 0; junction < junctions; junction++) {
      EN_getnodevalue(project, junction + 1, HEAD, &value);
      if (value - floors[junction] < surplus[design]) surplus[design] = value - floors[junction];
    }
    for (int pipe = 0; read_velocity && pipe < pipes; pipe++) EN_getlinkvalue(project, links[pipe], VELOCITY, &value);
  }
}
