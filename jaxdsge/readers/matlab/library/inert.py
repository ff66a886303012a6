"""Functions that only print, plot, or tidy up. A call of one can change no number."""

_NAMES = frozenset(
    """disp display fprintf printf puts fputs fdisp fflush skipline warning echo diary more
    format pause keyboard dbstop beep tic toc clc clear clearvars close clf cla shg drawnow
    figure subplot hold grid box axis axes title sgtitle suptitle subtitle legend xlabel ylabel
    zlabel xlim ylim zlim xticks yticks xticklabels yticklabels text annotation line xline yline
    hline vline area fill patch bar barh hist histogram scatter stairs stem surf mesh contour
    contourf semilogx semilogy loglog colormap colorbar view orient set print saveas savefig
    exportgraphics tiledlayout nexttile yyaxis datetick csvwrite dlmwrite xlswrite
    writetable writematrix fclose fwrite mkdir delete rmpath who whos pkg rng rand randn
    set_dynare_seed
    dyntable dyn_latex_table dyn_saveas datatomfile collect_latex_files collect_LaTeX_Files
    generate_trace_plots trace_plot dynare_version send_endogenous_variables_to_workspace
    send_exogenous_variables_to_workspace send_irfs_to_workspace
    """.split()  # noqa: SIM905
)


def is_inert(name: str) -> bool:
    return name in _NAMES or name.startswith(("plot", "write_latex_", "disp_"))
