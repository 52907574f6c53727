"""Parts that several methods use.

ladders, neighbourhoods   each decision's options in order; which decisions lie near each other
offers                    which options go on the ladders, under ratings
pool, polish              judged designs; lowering one until no decision can go down
descent, cost_curves      gradient descent on continuous diameters, and its smooth costs
rounds, seeding           rounds of independent runs; descents that give them their first designs
economic, reference       over time: designs near one whose flows are known; that one
randomness                quick random numbers on the device
"""
