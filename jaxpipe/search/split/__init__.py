"""Split pipes, after Alperovits and Shamir (1977).

run        the public function
starts     the search, from one start after another
descent    from one start to a local optimum, and then to segments that can be laid
program    the linear program of one step
segments   the best blend as lengths to lay
blends     a design whose pipes are shares of sizes, and how it fares
"""
